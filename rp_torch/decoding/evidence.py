"""The likelihood of each bin's pattern at each point of a grid.

With c[g] the logits of the covariate at point g, and b[t] those of the other drives in bin t,

    log p(x[t] | g) = c[g] · x[t] − log Z(b[t] + c[g]) + what does not depend on g

Z is needed for every pair of a bin and a point. It is exact with no energy, and for a few neurons.
Otherwise it is enumerated or annealed at a few typical values of b, the anchors. From the nearest
anchor a it is extrapolated as if the neurons were independent, with their rates m at a:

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
from rp_torch.models.parts import parts_of
from rp_torch.normalization.exact import all_patterns
from rp_torch.sampling.conditional import energy_log_odds

MOST_SUMMED = 12  # neurons, whose patterns are summed for every bin and point
_CHAINS = 2**17  # over all anchors and points
_AT_ONCE = 2**20  # numbers in a batch
_CERTAIN = 50.0  # a logit beyond which nothing changes


class Evidence:
    """Log-likelihoods on a grid, for one covariate of a model.

    Args:
        values: the covariate at each point, `[points, ...]`.
        anchors: `[anchors, neurons]`, from `choose_anchors`.

    Attributes:
        curves: the covariate's logits, `[points, neurons]`. They may be replaced by slightly
            different ones, and log Z then follows as it does for a change of b.
    """

    def __init__(
        self, model: Conditional, covariate: str, values: np.ndarray, anchors: np.ndarray
    ) -> None:
        energy, n = parts_of(model).energy, anchors.shape[1]
        self.energy, self.others, self.anchors = energy, divide_drives(model, covariate)[1], anchors
        self.curves = self._anchored_curves = curves_of(model, covariate, values, n)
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
            if n > MOST_ENUMERATED:
                # The chains may never see a rare neuron fire. So its rate is shrunk toward the
                # one that the logits give, shifted to the chains' mean over all points.
                guess = expit(logits + logit(_mean(rates)) - logit(_mean(expit(logits))))
                trust = n_chains * guess * (1 - guess)
                rates = (trust * rates + guess) / (trust + 1)
            self.log_odds = logit(rates.clip(1e-12, 1 - 1e-12))
            self.log_z = log_z - np.logaddexp(0, self.log_odds).sum(2)

    def stream(self, context: Context, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of `rows` with their log-likelihoods `[batch, points]`, each row's largest 0."""
        n_points, n = self.curves.shape
        size = max(_AT_ONCE // max(n_points, n, 0 if self.patterns is None else 2**n), 16)
        fixed = None if self.others else self._log_z(np.zeros((1, n)))
        for batch in batches(rows, size):
            scores = context.patterns[batch].astype(np.float64) @ self.curves.T
            if fixed is None:
                scores -= self._log_z(_logits(context, batch, self.others))
            else:
                scores -= fixed
            yield batch, (scores - scores.max(1, keepdims=True)).astype(np.float32)

    def other_log_odds(self, context: Context, rows: np.ndarray) -> np.ndarray:
        """What the other drives and neurons add to each neuron's log odds, `[rows, neurons]`."""
        log_odds = _logits(context, rows, self.others)
        if self.energy is not None:
            x = torch.from_numpy(context.patterns[rows])
            log_odds += energy_log_odds(self.energy, x).double().numpy(force=True)
        return log_odds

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
    if parts_of(model).energy is None or not others:
        return np.zeros((1, n))
    centre = curves_of(model, covariate, values, n).mean(0)
    rows = np.unique(np.linspace(0, len(context) - 1, 2048).astype(np.intp))
    logits = _logits(context, rows, others) + centre
    places, n_anchors = _place(logits), min(max(1024 // len(values), 1), 8)
    groups = np.argsort(np.argsort(places.sum(1))) * n_anchors // len(rows)
    for _ in range(10):
        means = np.stack([places[groups == k].mean(0) for k in np.unique(groups)])
        groups = (np.square(means).sum(1) - 2 * places @ means.T).argmin(1)
    return np.stack([logit(_mean(expit(logits[groups == k]))) for k in np.unique(groups)]) - centre


def divide_drives(model: Conditional, covariate: str) -> tuple[list[Drive], list[Drive]]:
    """The drives that read `covariate`, and the others."""
    parts = parts_of(model)
    if covariate not in parts.covariates:
        has = ", ".join(map(repr, parts.covariates)) or "none"
        raise ArgumentError(
            f"Expected the name of one of the model's covariates ({has}), got {covariate!r:.60}. "
            "Fit an rp.Conditional with rp.drives.Tuning of it.",
            "covariate",
        )
    own = [drive for drive in parts.drives if covariate in drive.covariates]
    return own, [drive for drive in parts.drives if covariate not in drive.covariates]


def reads_one_value(drive: Drive) -> bool:
    """Whether the drive's logits depend on nothing but one covariate in the bin itself."""
    return not drive.looks_back and len(drive.covariates) == 1


def curves_of(model: Conditional, covariate: str, values: np.ndarray, n: int) -> np.ndarray:
    """The logits of the covariate's drives at these values, `[points, neurons]`."""
    rows = np.arange(len(values))
    context = Context(np.zeros((len(values), n), np.uint8), 0 * rows, {covariate: values})
    return _logits(context, rows, divide_drives(model, covariate)[0])


def _logits(context: Context, rows: np.ndarray, drives: list[Drive]) -> np.ndarray:
    if not drives:
        return np.zeros((len(rows), context.patterns.shape[1]))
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
