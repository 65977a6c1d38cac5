"""Fields and couplings of any model, with errors and a test for each pair."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy import stats
from scipy.special import expit
from torch import nn

from rp_torch import seeding
from rp_torch.backends import select
from rp_torch.checks import check_memory, warn
from rp_torch.contract.matching import Patterns
from rp_torch.data.units import Units
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.errors import Blocks, Measured, blocks_of, jackknife
from rp_torch.kernels.form import Form
from rp_torch.kernels.pair_scores import pair_scores
from rp_torch.models import EnergyModel
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives.base import batches
from rp_torch.progress import steps
from rp_torch.sampling.conditional import energy_log_odds

if TYPE_CHECKING:
    import pandas as pd

_BLOCKS = 64
_FEWEST_PATTERNS = 100
_AT_ONCE = 2**20  # log odds
_AVERAGED = 2**23  # values of J_ij(x), over all pairs and patterns
_LARGEST = 12.0  # log odds and couplings are clipped to this, so that float32 holds their products
_LAGS = np.unique(np.geomspace(1, 1024, 16).round().astype(int))


@dataclass(frozen=True, eq=False, repr=False)
class Couplings:
    """The result of `couplings`, in nats: log p(x) ≈ Σ_i h_i x_i + Σ_{i<j} J_ij x_i x_j + const.

    The matrices are symmetric, `[neurons, neurons]`. Their diagonal is 0, or 1 for p and q values.

    Attributes:
        unit_ids: the names of the rows and columns.
        fields, field_stderr: h and its standard error, `[neurons]`.
        couplings, stderr: J and its standard error. Positive means firing together.
        spread: the standard deviation of a coupling from pattern to pattern, which is what the
            model knows beyond pairs. It is 0 for a pairwise model.
        p_values: of the hypothesis that the two neurons are independent given the others and the
            context. It is 1 where the model's coupling is 0, or its sign is not the data's.
        q_values: the Benjamini–Hochberg adjustment of those. Of the pairs with q ≤ 0.05, at most
            5% are expected to be false.
        spins: whether x is ±1, and not 0 or 1.
    """

    unit_ids: tuple[int | str, ...]
    fields: np.ndarray
    field_stderr: np.ndarray
    couplings: np.ndarray
    stderr: np.ndarray
    spread: np.ndarray
    p_values: np.ndarray
    q_values: np.ndarray
    spins: bool

    def to_dataframe(self) -> "pd.DataFrame":
        """Returns a row for each pair, in the order (0, 1), (0, 2), …, (1, 2), ….

        The columns are `unit_a`, `unit_b`, `coupling`, `stderr`, `spread`, `p_value`, `q_value`.
        """
        import pandas as pd

        units, (i, j) = pd.Index(self.unit_ids), np.triu_indices(len(self.unit_ids), 1)
        names = "coupling", "stderr", "spread", "p_value", "q_value"
        matrices = self.couplings, self.stderr, self.spread, self.p_values, self.q_values
        columns = {name: matrix[i, j] for name, matrix in zip(names, matrices, strict=True)}
        return pd.DataFrame({"unit_a": units[i], "unit_b": units[j], **columns})

    def __repr__(self) -> str:
        n, found = len(self.unit_ids), np.count_nonzero(self.q_values <= 0.05) // 2
        return f"Couplings({n:,} neurons; {found:,} of {n * (n - 1) // 2:,} pairs have q ≤ 0.05)"


def couplings(
    model: nn.Module,
    data: Patterns,
    *,
    spins: bool = False,
    neurons: Units | None = None,
    seed: int | None = 0,
) -> Couplings:
    """Returns the model's fields and couplings, with their errors and false-discovery rates.

    With x_i and x_j set as shown and the other neurons as in a pattern x, the coupling is

        J_ij(x) = energy(1, 0) + energy(0, 1) − energy(1, 1) − energy(0, 0)

    and the result is its mean over the data's patterns. A field is a neuron's mean log odds less
    what these couplings add. For `rp.Pairwise` they are its own parameters, with the opposite sign
    to the readout. Under drives they are noise couplings, and with counts they join the neurons
    that are above zero. A synchrony term adds the same to every pair. A coupling is no synapse:
    shared input makes one too.

    The errors need no further fit. Each bin gives a score for each pair, from the pair's 2 × 2
    table given the other neurons and the context, which small errors in the rest of the model do
    not move. The variance of its sum comes from 64 blocks of the recording, with a lower bound from
    the two neurons' autocorrelations. An error is never less than the distance from the model's
    coupling to the one that these scores point to, which a penalty, a sampled fit or too simple a
    model leaves. So does a large `spread`, since the scores weigh most the patterns in which the
    pair is likely to fire. A penalty still makes the largest couplings too small more often than
    their errors say.

    The test sums the products of the two neurons' residuals in the same way. A coupling that is
    only an artefact of the model does not pass, provided that the model predicts at least one of
    the two neurons well. Pairs of which it misses both rates are not tested, with a warning.

    Args:
        data: the patterns that the model was fitted to, in time order.
        spins: give h and J for x = ±1. J is then a quarter as large.
        neurons: those to analyse, as for `Raster.select`, since time and memory grow with the
            number of pairs. The others are still held fixed, and count toward the fields.
        seed: fixes the patterns over which J(x) is averaged, if there are too many to use all.

    Example:
        >>> train, model = rp.data.synthetic(8, 2000), rp.Pairwise(8)
        >>> report = rp.fit(model, train, seed=0, progress=False)
        >>> rp.analysis.couplings(model, train).to_dataframe().shape
        (28, 7)
    """
    bins = Binwise(model, data)
    chosen = _checked(neurons, bins)
    n, blocks = len(chosen), blocks_of(bins.raster, _BLOCKS)
    mean, spread = _effective(bins, chosen, seeding.generator(seed))
    sums, upper = _sums(bins, chosen, mean, blocks), np.triu_indices(n, 1)
    information, null_variance = sums.variances.clip(min=1e-12)
    # Bartlett's formula: by this factor, correlation in time widens a sum of products.
    widths = np.diff(np.r_[0.5, (_LAGS[1:] + _LAGS[:-1]) / 2, _LAGS[-1]])
    slowness = 1 + 2 * ((sums.autocorrelations.T * widths) @ sums.autocorrelations).clip(min=0)
    stderr = _errors(mean[upper], _total(sums.scores, blocks), information, slowness[upper])
    null_sd = np.sqrt(null_variance * slowness[upper])
    p_values = _p_values(mean[upper], _total(sums.products, blocks), null_sd)
    # Where both neurons' predicted rates are off, their residuals go together with no coupling.
    misses = sums.residuals.sum(0)
    if (misled := np.abs(np.outer(misses, misses)[upper]) > null_sd * len(bins.raster)).any():
        p_values[misled] = 1
        warn(
            f"The model misses the firing rates in these data, so {misled.sum():,} of "
            f"{len(misled):,} pairs are not tested. Pass the data that it was fitted to, or fit a "
            "model that matches them."
        )

    # The fields of spins are half the log odds with every other neuron halfway between 0 and 1.
    origin, field_unit, unit = (0.5, 2, 4) if spins else (0.0, 1, 1)
    rates = bins.raster.patterns.numpy().mean(0)[chosen]
    fields = sums.log_odds / len(bins.raster) - mean @ (rates - origin)
    return Couplings(
        tuple(bins.raster.unit_ids[k] for k in chosen),
        fields / field_unit,
        _field_errors(sums, information, origin, blocks) / field_unit,
        mean / unit,
        _symmetric(stderr, n) / unit,
        spread / unit,
        _symmetric(p_values, n) + np.eye(n),
        _symmetric(stats.false_discovery_control(p_values), n) + np.eye(n),
        spins,
    )


def _checked(neurons: Units | None, bins: Binwise) -> np.ndarray:
    """The neurons' positions, if their pairs can be analysed."""
    n_patterns, n = bins.raster.patterns.shape
    chosen = np.arange(n) if neurons is None else bins.columns(neurons)
    if len(chosen) < 2:
        raise ArgumentError("A coupling joins two neurons. Give two or more.", "neurons")
    if n_patterns < _FEWEST_PATTERNS:
        raise ValueError(
            f"{n_patterns} patterns are too few to give couplings an error. Pass all the data that "
            f"the model was fitted to, at least {_FEWEST_PATTERNS} patterns."
        )
    check_memory(
        (4 * _BLOCKS + 200) * len(chosen) ** 2,
        f"The couplings of {len(chosen):,} neurons",
        "Choose some of them with neurons=[...].",
        "neurons",
    )
    return chosen


def _is_pairwise(energy: EnergyModel) -> bool:
    """Whether J(x) is known to be the same in every pattern."""
    form = select(energy).form
    return isinstance(form, Form) and not form.n_units and not form.has_counts


@torch.no_grad()
def _log_odds(energy: EnergyModel, x: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    if not len(x):
        return np.zeros((0, len(chosen)), np.float32)
    values = energy_log_odds(energy, torch.from_numpy(x)).float().numpy(force=True)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{type(energy).__name__} gives an infinite energy to patterns at or beside the "
            "data's, so its couplings are undefined. Give those patterns a finite energy."
        )
    return values.take(chosen, axis=1)


def _effective(
    bins: Binwise, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of J(x) over the patterns, each `[chosen, chosen]`."""
    x, energy, n = bins.raster.patterns.numpy(), bins.energy, len(chosen)
    if energy is None:
        return np.zeros((n, n)), np.zeros((n, n))
    if _is_pairwise(energy):
        x, size = np.zeros_like(x[:1]), 1
    else:
        budget = _AVERAGED if select(energy).form is not None else _AVERAGED // 8
        size = max(budget // (n * x.shape[1]), 128)
    x = x if len(x) <= size else x[rng.choice(len(x), size, replace=False)]
    moments = np.zeros((2, n, n))
    for rows in batches(np.arange(len(x)), max(_AT_ONCE // (n * x.shape[1]), 1)):
        flipped = np.repeat(x[rows, None], n + 1, axis=1)  # the last copy stays as it is
        flipped[:, np.arange(n), chosen] ^= 1
        odds = _log_odds(energy, flipped.reshape(-1, x.shape[1]), chosen).reshape(-1, n + 1, n)
        each = (odds[:, :n] - odds[:, n:]) * (1 - 2.0 * x[rows][:, chosen, None])
        moments += each.sum(0), np.einsum("tij,tij->ij", each, each)
    mean, square = moments / len(x)
    upper = np.triu_indices(n, 1)
    spread = np.sqrt((square - mean**2).clip(min=0))
    return _symmetric(mean[upper], n), _symmetric(spread[upper], n)


class _Sums(NamedTuple):
    """Sums over bins, of which a residual is a neuron's 0 or 1 less its probability p."""

    scores: np.ndarray  # [blocks, pairs]
    products: np.ndarray  # of residuals, [blocks, pairs]
    variances: np.ndarray  # of those two if bins were independent, [2, pairs]
    residuals: np.ndarray  # [blocks, neurons]
    log_odds: np.ndarray  # [neurons]
    slopes: np.ndarray  # of p_i in J_ij, and in h_i on the diagonal, [neurons, neurons]
    autocorrelations: np.ndarray  # of residuals, [lags, neurons]


def _sums(bins: Binwise, chosen: np.ndarray, mean: np.ndarray, blocks: Blocks) -> _Sums:
    patterns, energy, n = bins.raster.patterns.numpy(), bins.energy, len(chosen)
    upper, n_blocks = np.triu_indices(n, 1), len(blocks.sizes)
    by_block = np.zeros((2, n_blocks, len(upper[0])), np.float32)
    variances, residuals = np.zeros((2, len(upper[0]))), np.zeros((n_blocks, n))
    total, slopes, lagged = np.zeros(n), np.zeros((n, n)), np.zeros((1 + len(_LAGS), n))
    is_pairwise, mean = energy is None or _is_pairwise(energy), mean.astype(np.float32)
    spikes = patterns.sum(0)[chosen].sum() / len(patterns)
    size = max(int(4 * _AT_ONCE / (patterns.shape[1] * (1 + spikes))), 16)
    for block in steps(range(n_blocks), "Couplings"):
        pairs, series = np.zeros((4, n, n)), []
        for rows in batches(np.flatnonzero(blocks.numbers == block), size):
            x, drive = patterns[rows].take(chosen, axis=1), bins.log_odds(rows).float().numpy()
            log_odds = drive = drive.take(chosen, axis=1)
            if energy is not None:
                log_odds = drive + _log_odds(energy, patterns[rows], chosen)
            t, j = np.nonzero(x)
            if energy is None or is_pairwise:
                silenced = log_odds[t] - mean[j]
            else:
                fewer = patterns[rows[t]]
                fewer[np.arange(len(t)), chosen[j]] = 0
                silenced = drive[t] + _log_odds(energy, fewer, chosen)
            odds, silenced = (np.exp(v.clip(-_LARGEST, _LARGEST)) for v in (log_odds, silenced))
            pairs += pair_scores(x, odds, silenced, mean.clip(-_LARGEST, _LARGEST))
            p = expit(log_odds)
            series.append(x - p)
            total += log_odds.sum(0, dtype=float)
            products = (variance := p * (1 - p)).T @ x.astype(np.float32)
            np.fill_diagonal(products, variance.sum(0))
            slopes += products
        sums, r = pairs[:, *upper], np.concatenate(series)
        by_block[:, block], residuals[block] = sums[::2], r.sum(0)
        variances += sums[1::2]
        lagged += [np.einsum("ti,ti->i", r[k:], r[: max(len(r) - k, 0)]) for k in (0, *_LAGS)]
    autocorrelations = lagged[1:] / lagged[0].clip(min=1e-12)
    return _Sums(by_block[0], by_block[1], variances, residuals, total, slopes, autocorrelations)


def _total(by_block: np.ndarray, blocks: Blocks) -> Measured:
    """The sum of each column of `[blocks, columns]`, with its error."""
    others, parts = 1 - blocks.sizes[:, None] / blocks.sizes.sum(), []
    for start in range(0, by_block.shape[1], 2**14):
        some = by_block[:, start : start + 2**14].astype(float)
        parts.append(jackknife(some.sum(0), (some.sum(0) - some) / others, blocks))
    return Measured(*map(np.concatenate, zip(*parts, strict=True)))


def _errors(
    values: np.ndarray, score: Measured, information: np.ndarray, slowness: np.ndarray
) -> np.ndarray:
    """Each coupling's sampling error, or its distance from the data's own if that is larger."""
    # Blocks show too little variance where a pair rarely fires together.
    variance = np.maximum(score.stderr**2, information * slowness / 2)
    # A penalty leaves scores in proportion to the couplings, which tells its strength. It narrows
    # an error as a prior narrows a posterior, and is never trusted more than the data.
    penalty = np.clip(score.value @ values / (values @ values + 1e-24), 0, information)
    narrowed = np.sqrt(variance * information / (information + penalty))
    return np.maximum(narrowed, np.abs(score.value)) / information


def _p_values(values: np.ndarray, product: Measured, null_sd: np.ndarray) -> np.ndarray:
    """The larger of those from the blocks' variance and from that of unrelated neurons."""
    size = np.abs(product.value)
    by_blocks = stats.t.sf(size / np.sqrt(product.variance + 1e-24), product.dof)
    p_values = 2 * np.maximum(by_blocks, stats.norm.sf(size / null_sd))
    return np.where(product.value * values > 0, p_values, 1.0)


def _field_errors(
    sums: _Sums, information: np.ndarray, origin: float, blocks: Blocks
) -> np.ndarray:
    """A field must match its neuron's rate, and so takes up the errors of the couplings too."""
    own = sums.slopes.diagonal().clip(min=1e-12)
    others = sums.slopes / own[:, None] - origin
    carried = [(_symmetric(row / information, len(own)) * others).sum(1) for row in sums.scores]
    step = _total(sums.residuals / own - carried, blocks)
    return np.max([step.stderr, own**-0.5, np.abs(step.value)], axis=0)


def _symmetric(upper: np.ndarray, n: int) -> np.ndarray:
    matrix = np.zeros((n, n))
    matrix[np.triu_indices(n, 1)] = upper
    return matrix + matrix.T
