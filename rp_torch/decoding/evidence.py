"""The likelihood of each bin's pattern at each point of a grid.

With c[g] the logits of the covariate at point g, and b[t] those of the other drives in bin t,

    log p(x[t] | g) = c[g] · x[t] − log Z(b[t] + c[g]) + what does not depend on g

Z is needed for every pair of a bin and a point. It is exact with no energy, and for a few neurons.
Otherwise it is enumerated or annealed at a few typical values of b, the anchors. From the nearest
anchor a it is extrapolated as if the neurons were independent, with their rates m at a:

    log Z(b + c) ≈ log Z(a + c) + Σ_i log(1 − m_i + m_i exp(b_i − a_i))

This has the right value and slope at the anchor, and is exact if there is no other drive. For a
model of counts, x holds the counts, m their means, and each term is m_i (exp(b_i − a_i) − 1).

A drive with lags is read as if the covariate had held its value over all of them.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED
from rp_torch.errors import ArgumentError
from rp_torch.kernels.decoding import sum_softplus
from rp_torch.models.base import EnergyModel
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives import Network
from rp_torch.models.drives.base import Context, Drive, batches
from rp_torch.models.parts import observation_of, parts_of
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
        curves: the covariate's logits, `[points, neurons]`.
    """

    def __init__(
        self, model: Conditional, covariate: str, values: np.ndarray, anchors: np.ndarray
    ) -> None:
        energy, n = parts_of(model).energy, anchors.shape[1]
        self.energy, self.others, self.anchors = energy, divide_drives(model, covariate)[1], anchors
        self.curves = self._anchored_curves = curves_of(model, covariate, values, n)
        self.observation, self._centre = observation_of(model), self.curves.mean(0)
        self.patterns: np.ndarray | None = None
        # The logits at which independent neurons have the model's means, and the rest of log Z.
        self._effective = anchors[:, None] + self.curves
        self.log_z = np.zeros(self._effective.shape[:2])
        if energy is not None and n <= MOST_SUMMED and self.others and not self.observation.counts:
            patterns = torch.cat(list(all_patterns(n)))
            self.patterns, self.energies = patterns.numpy(), select(energy).energies(patterns)
        elif energy is not None:
            logits = torch.from_numpy(self._effective)
            log_z, rates = _normalize(energy, self.observation.log_odds(logits))
            if self.observation.counts:
                means = self.observation.mean(logits, torch.from_numpy(rates)).numpy()
                self._effective, self.log_z = np.log(means), log_z - means.sum(2)
            else:
                self._effective, self.log_z = logit(rates), log_z + np.log1p(-rates).sum(2)
        self._log_z_alone: np.ndarray | None = None  # log Z with no other drive, once it is needed
        self.shift(self.curves)

    def stream(self, context: Context, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of `rows` with their log-likelihoods `[batch, points]`, each row's largest 0."""
        n_points, n = self.curves.shape
        size = max(_AT_ONCE // max(n_points, n, 0 if self.patterns is None else 2**n), 16)
        for batch in batches(rows, size):
            logits = _logits(context, batch, self.others) if self.others else None
            yield batch, self.scores(context.observed[batch], logits)

    def scores(self, observed: np.ndarray, logits: np.ndarray | None) -> np.ndarray:
        """`float32 [rows, points]`, from `[rows, neurons]` and the logits of any other drives."""
        if logits is None and self._log_z_alone is None:
            self._log_z_alone = self._log_z(np.zeros((1, observed.shape[1])))
        scores = observed.astype(np.float64) @ self.curves.T
        scores -= self._log_z_alone if logits is None else self._log_z(logits)
        return (scores - scores.max(1, keepdims=True)).astype(np.float32)

    def shift(self, curves: np.ndarray) -> None:
        """Replace `curves` by slightly different ones. log Z follows as for a change of b."""
        self.curves, self._log_z_alone = curves, None
        odds = _exp(self._effective + curves - self._anchored_curves).transpose(0, 2, 1)
        self._odds = np.ascontiguousarray(np.concatenate([odds, odds.max(2, keepdims=True)], 2))

    def expected(self, context: Context, rows: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
        """Each neuron's spikes over `rows`, given the others: `[..., rows, points]` → `[..., n]`.

        The rates are averaged over the posterior at the rows' mean of the other logits, and each
        bin's departure from that mean is added afterwards.
        """
        others, added = _logits(context, rows, self.others), np.zeros(1)
        if self.energy is not None:
            x = torch.from_numpy(context.patterns[rows])
            added = energy_log_odds(self.energy, x).double().numpy(force=True)
        if self.observation.counts:
            rates = posteriors @ _exp(self.curves) * _exp(others)
            logits = torch.from_numpy(np.log(rates))
            active = (self.observation.log_odds(logits) + torch.from_numpy(added)).sigmoid()
            return self.observation.mean(logits, active).sum(-2).numpy()
        others += added
        rates = posteriors @ expit(self.curves + others.mean(0)).astype(np.float32)
        rates = rates.astype(np.float64).clip(1e-9, 1 - 1e-9)
        scaled = rates * _exp(others - others.mean(0))
        return (scaled / (1 - rates + scaled)).sum(-2)

    def _log_z(self, logits: np.ndarray) -> np.ndarray:
        """`[rows, neurons]` → `[rows, points]`, up to a constant in each row."""
        if self.patterns is not None:
            left, right = logits @ self.patterns.T - self.energies, self.patterns @ self.curves.T
            top = right.max(0)
            product = np.exp(left - left.max(1, keepdims=True)) @ np.exp(right - top)
            return np.log(product.clip(min=1e-300)) + top
        ours, theirs = _place(logits + self._centre), _place(self.anchors + self._centre)
        nearest = (np.square(theirs).sum(1) - 2 * ours @ theirs.T).argmin(1)
        log_z = np.empty((len(logits), len(self.curves)))
        for k in np.unique(nearest):
            gains = _exp(logits[nearest == k] - self.anchors[k])
            sums = np.tile(self.log_z[k], (len(gains), 1))
            if self.observation.counts:
                sums += gains @ self._odds[k, :, :-1]
            else:
                sum_softplus(gains, self._odds[k], np.empty(len(self.curves) + 1), sums)
            log_z[nearest == k] = sums
        return log_z


@torch.no_grad()
def _normalize(energy: EnergyModel, log_odds: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """log Z and the probability that each neuron is active, for `[anchors, points, neurons]`."""
    n_chains = min(max(_CHAINS // log_odds[..., 0].numel(), 32), 4096)
    given = energy.given(log_odds.to(contract.like(energy).device), n_chains=n_chains, seed=0)
    log_z, rates = (x.double().numpy(force=True) for x in (given.log_normalizer.value, given.mean))
    if energy.n_neurons > MOST_ENUMERATED:
        # The chains may never see a rare neuron fire. So its rate is shrunk toward the one that
        # the logits give, shifted to the chains' mean over all points.
        logits = log_odds.numpy()
        guess = expit(logits + logit(_mean(rates)) - logit(_mean(expit(logits))))
        trust = n_chains * guess * (1 - guess)
        rates = (trust * rates + guess) / (trust + 1)
    return log_z, rates.clip(1e-12, 1 - 1e-12)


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
    """Whether the drive's logits depend on nothing but one covariate, which may be held still.

    A network over several bins is left out, since it may respond to nothing but their differences.
    """
    is_filter = isinstance(drive, Network) and drive.looks_back
    return not (drive.reach or is_filter) and len(drive.covariates) == 1


def curves_of(model: Conditional, covariate: str, values: np.ndarray, n: int) -> np.ndarray:
    """The logits of the covariate's drives at these values, `[points, neurons]`."""
    drives = divide_drives(model, covariate)[0]
    lags = [0, *(lag for drive in drives for lag in drive.covariate_lags)]
    length = max(lags) - min(lags) + 1  # of a segment in which the covariate holds one value
    depth, held = np.tile(np.arange(length), len(values)), np.repeat(values, length, axis=0)
    context = Context(np.zeros((len(held), n), np.uint8), depth, {covariate: held})
    return _logits(context, np.flatnonzero(depth == max(lags)), drives)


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
