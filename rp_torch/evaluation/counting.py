"""Entropy from the counts of patterns, which underestimate it until all have been seen often."""

import numpy as np
from scipy import integrate
from scipy.special import digamma, entr

CORRECTIONS = ("chao", "miller_madow", "none")


def counted_entropy(counts: np.ndarray, correction: str) -> float:
    """The entropy in nats of the source of independent patterns with `counts [patterns]`."""
    n, counts = int(counts.sum()), counts[counts > 0]
    if correction == "chao":
        return float(counts @ (digamma(n) - digamma(counts)) / n + _unseen(counts))
    plain = float(entr(counts / n).sum())
    return plain + (len(counts) - 1) / (2 * n) if correction == "miller_madow" else plain


def _unseen(counts: np.ndarray) -> float:
    """What further patterns would add (Chao, Wang and Jost, Methods Ecol. Evol. 2013).

    The entropy is Σ_k P(pattern k + 1 is new) / k. Counts give the terms up to k = n − 1 without
    bias, and the rest are taken to fall geometrically, at a rate set by the rarest patterns.
    """
    n, once, twice = int(counts.sum()), int((counts == 1).sum()), int((counts == 2).sum())
    if twice:
        fall = 2 * twice / ((n - 1) * once + 2 * twice)
    else:
        fall = 2 / ((n - 1) * max(once - 1, 0) + 2)
    if fall == 1:
        return 0.0
    # Σ_{j ≥ 1} (1 − fall)^j / (n − 1 + j), as an integral: the series can take n² terms.
    odds = fall / (1 - fall)

    def term(log_t: float) -> float:
        t = np.exp(log_t)
        return t * np.exp(-t) / (odds - np.expm1(-t / n)) / n

    total = integrate.quad(term, np.log(min(n * odds, 1)) - 30, 4, limit=200)[0]
    return once / n * total
