"""The likelihood of each bin's pattern at each point of a grid.

With c[g] the logits of the covariate at point g, and b[t] those of the other drives in bin t,

    log p(x[t] | g) = c[g] · x[t] − log Z(b[t] + c[g]) + what does not depend on g

Z is needed for every pair of a bin and a point. It is exact with no energy, and for a few neurons.
Otherwise it is enumerated or annealed at a few typical values of b, the anchors, and is carried
from the nearest one as if the neurons were independent there. With their rates m at the anchor a,

    log Z(b + c) ≈ log Z(a + c) + Σ_i log(1 − m_i + m_i exp(b_i − a_i))

This has the right value and slope at the anchor, and is exact if there is no other drive.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import expit, logit

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED
from rp_torch.errors import ArgumentError
from rp_torch.kernels.decoding import sum_softplus
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives.base import Context, Drive, batches
from rp_torch.normalization.exact import all_patterns

MOST_SUMMED = 12  # neurons, whose patterns are summed for every bin and point
_CHAINS = 2**17  # over all anchors and points
_AT_ONCE = 2**20  # numbers in a batch
_CERTAIN = 50.0  # a logit beyond which nothing changes


class Evidence:
    """Log-likelihoods on a grid, for one covariate of a model.

    Args:
        values: the covariate at each point, `[points, ...]`.
        anchors: `[anchors, neurons]`, from `choose_anchors`.
    """

    def __init__(
        self, model: Conditional, covariate: str, values: np.ndarray, anchors: np.ndarray
    ) -> None:
        self.model, self.values, self.anchors = model, values, anchors
        self.covariate, (_, self.others) = covariate, divide_drives(model, covariate)
        self.curves = self._anchored_curves = self.read_curves()
        energy, n = model.model, anchors.shape[1]
        self.patterns: np.ndarray | None = None
        if energy is None:
            self.log_odds = anchors[:, None] + self.curves
            self.log_z = np.zeros(self.log_odds.shape[:2])
        elif n <= MOST_SUMMED and self.others:
            patterns = torch.cat(list(all_patterns(n)))
            self.patterns, self.energies = patterns.numpy(), select(energy).energies(patterns)
        else:
            logits = anchors[:, None] + self.curves
            n_chains = min(max(_CHAINS // logits[..., 0].size, 32), 4096)
            rows = torch.from_numpy(logits).to(contract.like(energy).device)
            with torch.no_grad():
                given = energy.given(rows, n_chains=n_chains, seed=0)
                log_z, rates = given.log_normalizer.value.cpu().numpy(), given.mean.cpu().numpy()
            if n > MOST_ENUMERATED:  # the chains may not have seen a rare neuron fire
                guess = expit(logits + logit(_mean(rates)) - logit(_mean(expit(logits))))
                trust = n_chains * guess * (1 - guess)
                rates = (trust * rates + guess) / (trust + 1)
            self.log_odds = logit(rates.clip(1e-12, 1 - 1e-12))
            self.log_z = log_z - np.logaddexp(0, self.log_odds).sum(2)

    def read_curves(self) -> np.ndarray:
        """The covariate's logits under the model's present weights, `[points, neurons]`."""
        return curves_of(self.model, self.covariate, self.values, self.anchors.shape[1])

    def stream(self, context: Context, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of `rows` with their log-likelihoods `[batch, points]`, each row's largest 0.

        `curves` may have been set to slightly other ones, which is carried like a change of b.
        """
        n_points, n = self.curves.shape
        size = max(_AT_ONCE // max(n_points, n, 0 if self.patterns is None else 2**n), 16)
        fixed = None if self.others else self._log_z(np.zeros((1, n)))
        for batch in batches(rows, size):
            scores = context.patterns[batch].astype(np.float64) @ self.curves.T
            if fixed is None:
                scores -= self._log_z(logits_of(self.model, context, batch, self.others))
            else:
                scores -= fixed
            yield batch, (scores - scores.max(1, keepdims=True)).astype(np.float32)

    def _log_z(self, logits: np.ndarray) -> np.ndarray:
        """`[rows, neurons]` → `[rows, points]`, up to a constant in each row."""
        if self.patterns is not None:
            left, right = logits @ self.patterns.T - self.energies, self.patterns @ self.curves.T
            top = right.max(0)
            product = np.exp(left - left.max(1, keepdims=True)) @ np.exp(right - top)
            return np.log(product.clip(min=1e-300)) + top
        centre = self._anchored_curves.mean(0)
        ours, theirs = _place(logits + centre), _place(self.anchors + centre)
        nearest = (np.square(theirs).sum(1) - 2 * ours @ theirs.T).argmin(1)
        log_z = np.empty((len(logits), len(self.curves)))
        for k in np.unique(nearest):
            odds = _exp(self.log_odds[k] + self.curves - self._anchored_curves).T
            gains = _exp(logits[nearest == k] - self.anchors[k])
            sums = np.tile(self.log_z[k], (len(gains), 1))
            odds = np.ascontiguousarray(np.c_[odds, odds.max(1)])
            sum_softplus(gains, odds, np.empty(odds.shape[1]), sums)
            log_z[nearest == k] = sums
        return log_z


def choose_anchors(
    model: Conditional, covariate: str, values: np.ndarray, context: Context
) -> np.ndarray:
    """Typical logits of the other drives in `context`, `[anchors, neurons]`, by k-means."""
    n, (_, others) = context.patterns.shape[1], divide_drives(model, covariate)
    if model.model is None or not others:
        return np.zeros((1, n))
    centre = curves_of(model, covariate, values, n).mean(0)
    rows = np.unique(np.linspace(0, len(context) - 1, 2048).astype(np.intp))
    logits = logits_of(model, context, rows, others) + centre
    places, n_anchors = _place(logits), min(max(1024 // len(values), 1), 8)
    groups = np.argsort(np.argsort(places.sum(1))) * n_anchors // len(rows)
    for _ in range(10):
        means = np.stack([places[groups == k].mean(0) for k in np.unique(groups)])
        groups = (np.square(means).sum(1) - 2 * places @ means.T).argmin(1)
    return np.stack([logit(_mean(expit(logits[groups == k]))) for k in np.unique(groups)]) - centre


def divide_drives(model: Conditional, covariate: str) -> tuple[list[Drive], list[Drive]]:
    """The drives that read `covariate`, and the others."""
    if covariate not in model.covariates:
        has = ", ".join(map(repr, model.covariates)) or "none"
        raise ArgumentError(
            f"Expected the name of one of the model's covariates ({has}), got {covariate!r:.60}. "
            "Fit a model with rp.drives.Tuning of it.",
            "covariate",
        )
    own = [drive for drive in model.drives if covariate in drive.covariates]
    return own, [drive for drive in model.drives if covariate not in drive.covariates]


def curves_of(model: Conditional, covariate: str, values: np.ndarray, n: int) -> np.ndarray:
    """The logits of the covariate's drives at these values, `[points, neurons]`."""
    rows = np.arange(len(values))
    context = Context(np.zeros((len(values), n), np.uint8), 0 * rows, {covariate: values})
    return logits_of(model, context, rows, divide_drives(model, covariate)[0])


def logits_of(
    model: Conditional, context: Context, rows: np.ndarray, drives: list[Drive]
) -> np.ndarray:
    parts = [logits.cpu() for _, logits in context.stream(drives, rows)]
    return torch.cat(parts).double().numpy()


def _place(logits: np.ndarray) -> np.ndarray:
    """Coordinates in which distance says how much two rows' patterns differ."""
    return np.sqrt(expit(logits))


def _mean(rates: np.ndarray) -> np.ndarray:
    """The mean over all but the neurons, kept off 0 and 1."""
    return rates.reshape(-1, rates.shape[-1]).mean(0).clip(1e-9, 1 - 1e-9)


def _exp(logits: np.ndarray) -> np.ndarray:
    return np.exp(logits.clip(-_CERTAIN, _CERTAIN))
