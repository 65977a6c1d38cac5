"""The share of the neurons' dependence on one another that a model captures."""

import math

import numpy as np
from scipy.special import digamma, entr
from torch import nn

from rp_torch import seeding
from rp_torch.checks import MOST_ENUMERATED, check_choice, check_count, warn
from rp_torch.contract import Estimate
from rp_torch.contract.matching import Patterns
from rp_torch.errors import ArgumentError
from rp_torch.evaluation.errors import Blocks, blocks_of, jackknife
from rp_torch.evaluation.samples import Enumeration, default_size
from rp_torch.models.binwise import Binwise

_BLOCKS = 32
_GROUPS, _GROUP_SIZE = 20, 10
_DRAWS = 100_000  # the fewest, for a model with drives
_MOST_RARE = 0.1  # the share of the data in patterns that only one block has


def information(
    model: nn.Module,
    data: Patterns,
    *,
    group_size: int | None = None,
    correction: str = "jackknife",
    seed: int | None = 0,
) -> Estimate:
    """Returns the share of the data's multi-information that the model captures, with its error.

        share = (S_independent − S_model) / (S_independent − S_data)

    S_independent is the entropy of independent neurons with the data's rates, and S_data that of
    the data's patterns. S_model is the model's mean surprise on them, which for a maximum-entropy
    model fitted to them is its entropy (Schneidman et al., Nature 2006). On held-out data a true
    model has the share 1, and one that is worse than the rates alone has less than 0. On the data
    of the fit, the correction takes out the noise that the model has learned in rates and pairs.
    What it has learned of the noise in higher orders counts as captured.

    Beyond 20 neurons the patterns cannot be counted, and both differences are summed over 20 random
    groups of 10 neurons. That says nothing of larger groups, in which the share is usually lower.
    Beyond 20 neurons and under drives, a group's probabilities come from the model's draws, pooled
    over the bins. The error includes the choice of groups, the draws, and the bias that the rarest
    patterns may leave. Counts are read as 0 or 1, and the model need not be normalized.

    Args:
        group_size: the neurons in a group, from 2 to 20. Smaller groups need fewer patterns.
        correction: counting underestimates an entropy. `"jackknife"` measures by how much from
            leaving out each block of the recording, which allows for correlation in time.
            `"none"` gives the plain entropies.
        seed: fixes the groups and the draws.

    Raises:
        ValueError: if over a tenth of the data are patterns seen in one block alone, or if the
            multi-information is within its error of 0.

    Example:
        >>> train, test = rp.data.synthetic(6, 20_000).split(seed=0)
        >>> report = rp.fit(model := rp.Pairwise(6), train, seed=0, progress=False)
        >>> rp.analysis.information(model, test).value > 0.8
        True
    """
    check_choice("correction", correction, ("jackknife", "none"))
    bins, rng = Binwise(model, data), seeding.generator(seed)
    x, blocks = bins.raster.patterns.numpy(), blocks_of(bins.raster, _BLOCKS)
    groups = _groups(x.shape[1], group_size, rng)
    drawn, weights = _model_patterns(bins, rng)
    # The captured and the whole multi-information, from all blocks and then without each one.
    parts = np.zeros((len(groups), 2, 1 + len(blocks.sizes)))
    rare, missed, learned, pulls = 0.0, 0.0, 0.0, np.zeros(len(drawn))
    for k, group in enumerate(groups):
        seen, counts = _counts(_codes(x, group), blocks)
        rare += counts[:, (counts > 0).sum(0) == 1].sum() / len(x)
        if rare > _MOST_RARE * (k + 1):
            raise ArgumentError(
                f"{len(x):,} patterns are too few for the entropy of {len(group)} neurons: "
                f"{rare / (k + 1):.0%} of them occur in only one stretch of the recording. Lower "
                "group_size, or use more data.",
                "group_size",
            )
        p = np.vstack([counts.sum(0), counts.sum(0) - counts]).astype(float)
        p /= p.sum(1, keepdims=True)
        codes = _codes(drawn, group)
        mass = np.bincount(codes, weights, 2 ** len(group))
        if weights is None:  # ψ(count + 1) has nearly no bias as the log of the count's mean
            log_q = digamma(mass[seen] + 1) - digamma(len(drawn) + 1)
            missed += p[0] @ (mass[seen] <= 1)
            pulls += np.bincount(seen, p[0] * np.exp(-log_q), len(mass))[codes]
        else:
            log_q = np.log(mass[seen].clip(min=np.finfo(float).tiny))
        rates = (p @ _bits(seen, len(group))).clip(0, 1)
        independent = (entr(rates) + entr(1 - rates)).sum(1)
        parts[k] = independent + p @ log_q, independent - entr(p).sum(1)
        if correction == "jackknife":
            learned += _learned_noise(seen, counts, mass, len(drawn) if weights is None else np.inf)

    values = parts[..., 0]
    if correction == "jackknife":
        values = values - (parts[..., 1:] - parts[..., :1]) @ (1 - blocks.sizes / len(x))
    (captured, whole), without = values.sum(0) - [learned, 0], parts.sum(0)
    noise = math.hypot(jackknife(without[1, 0], without[1, 1:], blocks).stderr, rare)
    if not whole > 2 * noise:
        raise ValueError(
            f"The data's multi-information, {whole / len(groups):.2g} ± {noise / len(groups):.2g} "
            "nats, cannot be told from 0, so a share of it is undefined. Use more data or wider "
            "bins, or change group_size."
        )
    share = captured / whole
    gaps, by_group = without[0] - share * without[1], values @ [1, -share]
    error = math.hypot(
        jackknife(gaps[0], gaps[1:], blocks).stderr,
        by_group.std(ddof=1) * math.sqrt(len(groups)) if len(groups) > 1 else 0,
        pulls.std() / math.sqrt(len(drawn)),
        share * rare,
        missed,
    )
    if share > 1 + 2 * error / whole:
        warn(
            f"The share is {share:.2f}, and only a model that has learned these very patterns can "
            "exceed 1. Pass data that it was not fitted to."
        )
    return Estimate(float(share), float(error / whole))


def _groups(n: int, size: int | None, rng: np.random.Generator) -> list[np.ndarray]:
    if size is None:
        size = n if n <= MOST_ENUMERATED else _GROUP_SIZE
    if check_count("group_size", size, minimum=2) > min(n, MOST_ENUMERATED):
        raise ArgumentError(
            f"Expected a group_size of at most {min(n, MOST_ENUMERATED)}, got {size}.", "group_size"
        )
    if size == n:
        return [np.arange(n)]
    return [rng.choice(n, size, replace=False) for _ in range(_GROUPS)]


def _model_patterns(
    bins: Binwise, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """All patterns with their probabilities, or draws with None."""
    n_patterns, n = bins.raster.patterns.shape
    if bins.drives or bins.energy is None:
        return bins.draw(int(rng.integers(2**62)), math.ceil(_DRAWS / n_patterns)).numpy(), None
    if n <= MOST_ENUMERATED:
        every = Enumeration(bins.energy)
        return every.patterns.numpy(), every.weights
    size = max(n_patterns, default_size(bins.energy))
    return bins.energy.sample(size, seed=int(rng.integers(2**62))).cpu().numpy(), None


def _learned_noise(seen: np.ndarray, counts: np.ndarray, mass: np.ndarray, n_draws: float) -> float:
    """The nats that a model gains by matching the data's moments more closely than a repeat would.

    This is half of Takeuchi's trace, less half the squared distance from the model's moments to
    the data's. It is taken for the rates, and for the rates and pairs, and the larger counts.
    """
    n, sizes = len(mass).bit_length() - 1, counts.sum(1, keepdims=True)
    i, j = np.hstack([np.diag_indices(n), np.triu_indices(n, 1)])
    x, possible = _bits(seen, n), _bits(np.flatnonzero(mass), n)
    p, q = counts.sum(0) / sizes.sum(), mass[mass > 0] / mass.sum()
    features = x[:, i] * x[:, j]
    means = p @ features
    features -= means
    covariance, gap = (features.T * p) @ features, ((possible.T * q) @ possible)[i, j] - means
    shifts = counts @ features / np.sqrt(sizes.sum() * (sizes.sum() - sizes).clip(min=1))
    gains = [0.0]
    for k in n, len(i):
        inverse = np.linalg.inv(covariance[:k, :k] + np.eye(k) / sizes.sum())
        distance = max(gap[:k] @ inverse @ gap[:k] - k / n_draws, 0)
        gains.append(((shifts[:, :k] @ inverse) * shifts[:, :k]).sum() - distance)
    return max(gains) / 2


def _bits(codes: np.ndarray, n: int) -> np.ndarray:
    return (codes[:, None] >> np.arange(n) & 1).astype(float)


def _codes(x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each pattern of the group as a number, whose bit k is neuron `group[k]`."""
    return x.take(group, axis=1) @ (1 << np.arange(len(group), dtype=np.int32))


def _counts(codes: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, and how often in each block, `[blocks, codes]`."""
    occurs = np.bincount(codes) > 0
    seen = np.flatnonzero(occurs)
    cells = blocks.numbers * len(seen) + (occurs.cumsum() - 1)[codes]
    return seen, np.bincount(cells, minlength=len(blocks.sizes) * len(seen)).reshape(-1, len(seen))
