"""Annealed importance sampling (Neal, 2001), from independent neurons to the model and back.

The path is β · energy + (1 − β) · fields · x. The chains' own logits apply all along it.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import expit, log_expit, logit, logsumexp, softmax

from rp_torch.backends import Chains, select
from rp_torch.checks import check_count, check_positive, warn
from rp_torch.contract import Energy, Estimate
from rp_torch.errors import NormalizerWarning
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.progress import steps
from rp_torch.sampling.modes import fields_of, misses_a_mode

_FIRST_STEPS, _MOST_STEPS = 128, 8192
_WIDEST = 0.7  # with weights spread wider than this, their standard error is itself unreliable
_WIDEST_OF_FEW = 0.4  # the same for the log weights of a few chains
_WIDEST_BRIDGED = 3.5  # log weights wider than this hardly overlap with those of the way back
_STRETCH = 32  # steps after which the tracked energy is computed anew
_AT_ONCE = 2**22  # chains × neurons


def silent_chains(
    model: Energy, n_chains: int, rng: np.random.Generator, logits: np.ndarray | None = None
) -> Chains:
    """Chains, rounded up to whole blocks, that start from the silent pattern.

    The chains take the rows of `logits` in turn, starting over when the rows run out.
    """
    size = LANES * n_blocks(check_count("n_chains", n_chains))
    chains = select(model).chains(
        torch.zeros(size, model.n_neurons, dtype=torch.uint8, device="cpu"), rng
    )
    if logits is not None:
        chains.condition(logits if len(logits) == 1 else logits[np.arange(size) % len(logits)])
    return chains


def short_sample(chains: Chains) -> np.ndarray:
    """A few draws of each chain after a short burn-in: enough to fit independent neurons to."""
    chains.sweep(48)
    draws = []
    for _ in range(8):
        chains.sweep(4)
        draws.append(chains.patterns().numpy())
    return np.concatenate(draws)


def log_mean(log_values: np.ndarray) -> Estimate:
    """The log of the mean of independent values, from their logs."""
    value = float(logsumexp(log_values)) - math.log(len(log_values))
    return Estimate(
        value, float(np.exp(log_values - value).std(ddof=1) / math.sqrt(len(log_values)))
    )


def forward(
    chains: Chains, fields: np.ndarray, n_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """For each chain, the log of an unbiased estimate of Z. Modes that none visits are missed."""
    odds = chains.logits - fields
    start = rng.random((chains.n_chains, chains.n_neurons)) < expit(odds)
    chains.place(torch.from_numpy(start).byte())
    return _anneal(chains, fields, _betas(n_steps)) + np.logaddexp(0, odds).sum(1)


def backward(chains: Chains, fields: np.ndarray, n_steps: int) -> np.ndarray:
    """The same for 1 / Z, from chains in equilibrium. The log Z that it gives tends to be high."""
    log_base = np.logaddexp(0, chains.logits - fields).sum(1)
    return _anneal(chains, fields, _betas(n_steps)[::-1]) - log_base


def chains_for(tolerance: float) -> int:
    """How many chains it takes to reach `tolerance` with weights of the widest trusted spread."""
    wanted = (_WIDEST / max(check_positive("tolerance", tolerance), 1e-3)) ** 2
    return min(max(2 * LANES * math.ceil(wanted / (2 * LANES)), 256), 1024)


def refine(
    chains: Chains, fields: np.ndarray, tolerance: float, rng: np.random.Generator
) -> tuple[Estimate, int, str | None]:
    """Anneal ever more slowly until the error is within `tolerance`.

    Returns log Z, the number of steps that it took, and why not to trust it, if there is a reason.
    """
    root = math.sqrt(chains.n_chains)
    wanted = min(check_positive("tolerance", tolerance), _WIDEST / root)
    log_weights, n_steps = _lengthen(
        lambda n: forward(chains, fields, n, rng),
        lambda w: log_mean(w).stderr / wanted,
        _FIRST_STEPS,
    )
    estimate = log_mean(log_weights)
    problem = (
        f"Annealing did not settle: log Z = {estimate.value:.2f} ± {estimate.stderr:.2f} rests on "
        "a few chains and may be too low. Try method='wang_landau', or refit with a stronger l2."
    )
    return estimate, n_steps, problem if estimate.stderr * root > 2 * _WIDEST else None


def bridge(
    chains: Chains, fields: np.ndarray, tolerance: float, rng: np.random.Generator
) -> tuple[Estimate, str | None]:
    """log Z from annealing both ways, by Bennett's acceptance ratio (J Comput Phys 1976).

    The variance of the log weights is proportional to the neurons, over the steps. `refine` must
    hold it below 0.5, whereas here the two directions only have to overlap. That saves most of the
    steps in a large population, where the `tolerance` is wide.
    """
    root = math.sqrt(chains.n_chains)
    widest = min(tolerance * root, _WIDEST_BRIDGED)
    ahead, n_steps = _lengthen(
        lambda n: forward(chains, fields, n, rng), lambda w: w.std() / widest, _FIRST_STEPS // 4
    )
    chains.sweep(max(64, n_steps // 4))
    back = -backward(chains, fields, n_steps)

    def shares(log_z: float) -> np.ndarray:
        return np.stack([log_expit(ahead - log_z), log_expit(log_z - back)])

    value = float(ahead.mean() + back.mean()) / 2
    for _ in range(50):  # until the two sums of shares are equal
        value -= float(np.diff(logsumexp(shares(value), 1))[0]) / 2
    estimate = Estimate(value, math.hypot(*(log_mean(side).stderr for side in shares(value))))
    # A sum over many neurons is nearly normal, so the forward weights also give log Z alone. That
    # differs if the backward chains did not start in equilibrium.
    variance = ahead.var(ddof=1)
    alone, error = ahead.mean() + variance / 2, math.sqrt(variance + variance**2 / 2) / root
    if estimate.stderr < 0.6 and abs(alone - value) <= 4 * math.hypot(error, estimate.stderr):
        return estimate, None
    return estimate, (
        f"Annealing did not settle: log Z = {value:.1f} ± {estimate.stderr:.1f} from both "
        f"directions, and {alone:.1f} ± {error:.1f} from the forward one. Surprises may be off by "
        "that much. Refit with a stronger l2."
    )


def annealed(
    model: Energy, rng: np.random.Generator, *, tolerance: float = 0.005, n_chains: int = 1024
) -> Estimate:
    chains = silent_chains(model, n_chains, rng)
    estimate, _, problem = refine(chains, fields_of(short_sample(chains)), tolerance, rng)
    if problem:
        warn(NormalizerWarning(problem, "l2"))
    return estimate


def anneal_rows(
    model: Energy, logits: np.ndarray, n_chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted draws under each row of `logits [rows, neurons]`.

    Returns their packed patterns `[rows, chains, neurons / 8]` and log weights `[rows, chains]`.
    """
    some = logits[rng.permutation(len(logits))[:64]]
    fields, n_steps = plan_rows(model, some, rng)
    check_modes(model, logits, fields, rng)
    patterns, log_weights = [], []
    size = max(min(_AT_ONCE // model.n_neurons, 2**14) // n_chains, 1)
    for start in steps(range(0, len(logits), size), "log Z"):
        rows = logits[start : start + size]
        total = len(rows) * n_chains
        # This is `forward`, but a row's chains share its odds, which cost more than a few sweeps.
        odds = torch.from_numpy(rows - fields)
        first = np.zeros((LANES * n_blocks(total), model.n_neurons), np.uint8)
        draws = rng.random((n_chains, *rows.shape), np.float32)
        first[:total] = (draws < odds.float().sigmoid().numpy()).reshape(total, -1)
        chains = select(model).chains(torch.from_numpy(first), rng)
        chains.condition(rows if len(rows) == 1 else np.resize(rows, first.shape))
        log_base = torch.nn.functional.softplus(odds).sum(1, keepdim=True).numpy()
        work = _anneal(chains, fields, _betas(n_steps))
        log_weights.append(work[:total].reshape(n_chains, -1).T + log_base)
        packed = np.packbits(chains.patterns().numpy()[:total], axis=1)
        patterns.append(packed.reshape(n_chains, len(rows), -1).swapaxes(0, 1))
    return np.concatenate(patterns), np.concatenate(log_weights)


def check_modes(
    model: Energy, logits: np.ndarray, fields: np.ndarray, rng: np.random.Generator
) -> None:
    """Warn if chains miss a mode under the row of `logits` that makes the most neurons fire."""
    spikes = torch.from_numpy(logits - fields.astype(np.float32)).sigmoid_().sum(1)
    busiest = silent_chains(model, 128, rng, logits[None, int(spikes.argmax())])
    busiest.sweep(32)
    if misses_a_mode(model, busiest, rng):
        warn(
            NormalizerWarning(
                "Under these logits the model has another mode of activity, which annealing may "
                "miss, so log Z may be too low. Refit with a stronger l2 or synchrony features."
            )
        )


def check_backward(
    model: Energy,
    logits: np.ndarray,
    patterns: np.ndarray,
    log_z: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Warn if annealing back from each row's recorded pattern gives more than its `log_z`.

    That holds the values and errors of `anneal_rows`, which are too low if it misses a mode. The
    recording shows where the modes are, so chains that start from it do not miss them.
    """
    fields, n_steps = plan_rows(model, logits[:64], rng)
    each = max(8, 256 // len(logits))
    chains = silent_chains(model, each * len(logits), rng, logits)
    chains.place(torch.from_numpy(patterns[np.arange(chains.n_chains) % len(patterns)]))
    chains.sweep(32)
    log_weights = backward(chains, fields, n_steps)[: each * len(logits)].reshape(each, -1)
    variance = softmax(log_weights, 0).var(0, ddof=1) * each
    gap = math.log(each) - logsumexp(log_weights, 0) - variance / 2 - log_z[0]
    errors = np.sqrt(variance + log_z[1] ** 2)
    # Rows may share their forward chains, so that part of the error is not averaged away.
    of_mean = math.sqrt(variance.mean() / len(gap) + np.mean(log_z[1] ** 2))
    if gap.mean() > 4 * of_mean + 0.02 or (gap > 5 * errors + 1).any():
        warn(
            NormalizerWarning(
                f"Annealing back from the data gives a log Z that is up to {gap.max():.2g} nats "
                f"higher than annealing forward, and {gap.mean():.2g} on average. The energy has "
                "a mode that annealing misses, so the likelihood may be too high by that much. "
                "Refit with a stronger l2 or synchrony features.",
                "l2",
            )
        )


def plan_rows(
    model: Energy, logits: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """The fields from which to anneal under logits like these, and the number of steps."""
    each = 512 // len(logits)
    chains = silent_chains(model, each * len(logits), rng, logits)
    sample = short_sample(chains)
    fields, target = np.zeros(model.n_neurons), fields_of(sample)
    for _ in range(16):  # match independent neurons' rates to the sample's smoothed rates
        spikes = len(sample) * expit(logits - fields).mean(0)
        fields += target + logit((spikes + 0.5) / (len(sample) + 1))

    def excess(log_weights: np.ndarray) -> float:
        by_row = log_weights[: each * len(logits)].reshape(each, -1)
        return math.sqrt(by_row.var(0, ddof=1).mean()) / _WIDEST_OF_FEW

    log_weights, n_steps = _lengthen(lambda n: forward(chains, fields, n, rng), excess, 8)
    if not excess(log_weights) <= 2:
        warn(
            NormalizerWarning(
                "Annealing did not settle under these logits: log Z rests on a few chains and may "
                "be too low. Refit with a stronger l2."
            )
        )
    return fields, n_steps


def _lengthen(
    anneal: Callable[[int], np.ndarray], excess: Callable[[np.ndarray], float], n_steps: int
) -> tuple[np.ndarray, int]:
    """Add steps until `excess`, the log weights' spread relative to its target, is at most 1."""
    while (ratio := excess(log_weights := anneal(n_steps))) > 1 and n_steps < _MOST_STEPS:
        # The variance of the weights falls as one over the number of steps.
        n_steps = min(int(n_steps * min(max(1.2 * ratio**2, 2), 16)), _MOST_STEPS)
    return log_weights, n_steps


def _betas(n_steps: int) -> np.ndarray:
    # Correlations build up late on the path, so the steps shorten towards the model.
    return 1 - np.linspace(1, 0, n_steps + 1) ** 1.5


def _anneal(chains: Chains, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """The log weights of chains carried along the path."""
    starts = steps(range(0, len(betas) - 1, _STRETCH), "log Z")
    return -np.sum(
        [chains.anneal(fields, betas[at : at + _STRETCH + 1].copy()) for at in starts], 0
    )
