"""Whether chains can be trusted: autocorrelation time, effective sample size and split R-hat."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft

from rp_torch.checks import check_count, warn
from rp_torch.nn.arrays import Numbers
from rp_torch.sampling.chains import Gibbs, Metropolis

MOST_R_HAT = 1.05
LEAST_EFFECTIVE = 400
_WATCHED_NEURONS = 8


@dataclass(frozen=True)
class Diagnostics:
    """The worst value of each measure among the quantities that were monitored.

    Attributes:
        autocorrelation_time: how many successive draws are worth one independent draw.
        effective_sample_size: how many independent draws all the chains are worth together.
        r_hat: the spread of all draws over the spread within half a chain; 1 if they agree.
    """

    autocorrelation_time: float
    effective_sample_size: float
    r_hat: float

    @property
    def trusted(self) -> bool:
        """Whether R-hat is at most 1.05 and the effective sample size at least 400."""
        return self.r_hat <= MOST_R_HAT and self.effective_sample_size >= LEAST_EFFECTIVE


def diagnose(chains: Gibbs | Metropolis | Numbers, n_sweeps: int = 512) -> Diagnostics:
    """Returns the `Diagnostics` of chains, and warns if their draws should not be trusted.

    Args:
        chains: a sampler, which is advanced by `n_sweeps`; the first half is burn-in. The energy,
            the spike count and the slowest neurons are monitored, and a draw is one sweep. Or
            traces of your own, `[draws, chains]` or `[draws, chains, quantities]`.

    Chains that all start in one mode and never leave it look well mixed. To test for that, give
    the sampler a `start` of varied patterns.
    """
    if isinstance(chains, Gibbs | Metropolis):
        traces = _watch(chains, check_count("n_sweeps", n_sweeps, minimum=8))
    else:
        traces = np.asarray(chains.numpy(force=True) if torch.is_tensor(chains) else chains, float)
        if traces.ndim not in (2, 3) or len(traces) < 4 or not traces.size:
            raise ValueError(
                "Expected a sampler, or traces [draws, chains] or [draws, chains, quantities] "
                f"with at least 4 draws; got shape {traces.shape}."
            )
        if not np.isfinite(traces).all():
            raise ValueError("The traces hold NaN or infinity. Check the model's energy.")
    measures = [_measure(trace) for trace in np.moveaxis(np.atleast_3d(traces), 2, 0)]
    time, r_hat = np.max(measures, axis=0).tolist()
    result = Diagnostics(time, traces.shape[0] * traces.shape[1] / time, r_hat)
    if not result.trusted:
        warn(
            f"These chains should not be trusted: R-hat is {r_hat:.2f} (at most {MOST_R_HAT} is "
            f"good) and their draws are worth {result.effective_sample_size:,.0f} independent ones "
            f"({LEAST_EFFECTIVE} or more is good). Run them longer, or refit with a stronger l2."
        )
    return result


def _watch(chains: Gibbs | Metropolis, n_sweeps: int) -> np.ndarray:
    """Traces `[sweeps, chains, quantities]` of the second half of the sweeps."""
    state = chains.state.cpu().numpy()
    flips, spikes = np.zeros((2, state.shape[1]))
    for _ in range(n_sweeps // 2):
        previous, state = state, chains.advance().cpu().numpy()
        flips += (state ^ previous).mean(0) / (n_sweeps // 2)
        spikes += state.mean(0) / (n_sweeps // 2)
    variance = spikes * (1 - spikes)
    speed = np.divide(flips, variance, out=np.full_like(flips, np.inf), where=variance > 1e-12)
    slowest = np.argsort(speed)[:_WATCHED_NEURONS]

    traces = []
    for _ in range(n_sweeps - n_sweeps // 2):
        state = chains.advance().cpu().numpy()
        energy = chains.energy.numpy()
        traces.append(np.column_stack([energy, state.sum(1), state[:, slowest]]))
    return np.stack(traces)


def _measure(trace: np.ndarray) -> tuple[float, float]:
    """The autocorrelation time and split R-hat of one quantity, `[draws, chains]`."""
    n = len(trace) // 2
    halves = np.concatenate([trace[:n], trace[-n:]], axis=1)
    if np.ptp(halves) == 0:
        return 1.0, 1.0
    power = (np.abs(fft.rfft(halves - halves.mean(0), 2 * n, axis=0)) ** 2).mean(1)
    covariance = fft.irfft(power)[:n] / n
    within = covariance[0] * n / (n - 1)
    pooled = covariance[0] + halves.mean(0).var(ddof=1)
    correlation = np.r_[1.0, 1 - (within - covariance[1:]) / pooled]
    pairs = correlation[: n // 2 * 2].reshape(-1, 2).sum(1)  # positive until noise takes over
    time = 2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() - 1
    return max(time, 1.0), math.sqrt(pooled / within) if within > 0 else math.inf
