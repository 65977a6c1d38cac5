"""Running a conditional model forward in time, and telling when it has run away."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from rp_torch.backends import select
from rp_torch.checks import warn
from rp_torch.contract import evaluating
from rp_torch.data.units import UnitId, abridge
from rp_torch.errors import ResultWarning
from rp_torch.kernels.bits import LANES, n_blocks
from rp_torch.models.base import EnergyModel
from rp_torch.models.drives.base import Context, Drive, batches
from rp_torch.models.observations import HIGHEST_RATE
from rp_torch.sampling import Gibbs

_SATURATED = 0.95  # the share of a stretch's bins in which a stuck neuron fires
_SHORTEST_STRETCH = 50  # bins
_CERTAIN = 1e4  # log odds beyond which nothing changes


class RunawayWarning(ResultWarning):
    """A simulation ran away: `units` fire far too much, the first of them from the bin `start`."""

    def __init__(self, message: str, units: Sequence[UnitId], start: int) -> None:
        super().__init__(message)
        self.units, self.start = tuple(units), start


def run_forward(
    energy: EnergyModel | None, drives: Sequence[Drive], data: Context, rng: np.random.Generator
) -> Context:
    """The same bins and covariates with new spikes. All segments advance a bin at a time."""
    counts = None if data.counts is None else np.zeros(data.counts.shape, np.int32)
    context = replace(data, patterns=np.zeros_like(data.patterns), counts=counts)
    stages = [np.arange(len(context))]
    if any(drive.reach for drive in drives):
        order = np.argsort(context.depth, kind="stable")
        stages = np.split(order, np.cumsum(np.bincount(context.depth))[:-1])
    for rows, logits, patterns in draws(energy, drives, context, stages, rng):
        context.patterns[rows] = patterns.numpy()
        if counts is not None:
            counts[rows] = context.observation.draw(logits, patterns, rng).numpy()
    return context


@torch.no_grad()
def draws(
    energy: EnergyModel | None,
    drives: Sequence[Drive],
    context: Context,
    stages: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
    """Yields batches of each stage's rows, with their logits and a pattern drawn under them."""
    sampler = None if energy is None else _Sampler(energy, rng)
    batch_size = context.batch_size(drives)
    with evaluating(nn.ModuleList([*drives, *filter(None, [energy])])):
        for rows in (rows for stage in stages for rows in batches(stage, batch_size)):
            logits = context.logits(drives, rows).float().cpu()
            log_odds = context.observation.log_odds(logits).numpy().clip(max=_CERTAIN)
            if np.isnan(log_odds).any():
                raise ValueError("The drives give NaN logits. Check their weights.")
            if sampler is None:
                yield rows, logits, torch.from_numpy(rng.random(log_odds.shape) < expit(log_odds))
            else:
                yield rows, logits, sampler.draw(log_odds)


class _Sampler:
    """Draws a pattern under each row of logits, from chains whose mixing time is measured.

    It is measured again each time the number of draws has grown eightfold, since the first bins
    of a trial have no past and are not typical.
    """

    def __init__(self, energy: EnergyModel, rng: np.random.Generator) -> None:
        self.energy, self.backend, self.rng = energy, select(energy), rng
        self.n_calls, self.next_measure, self.n_sweeps = 0, 0, 0
        self.chains = self.backend.chains(
            torch.zeros(LANES, energy.n_neurons, device="cpu").byte(), rng
        )

    def draw(self, logits: np.ndarray) -> Tensor:
        if (exact := self.backend.draw(len(logits), self.rng, logits)) is not None:
            return exact
        size = LANES * n_blocks(len(logits))
        rows = logits[np.arange(size) % len(logits)]
        if self.n_calls == self.next_measure:
            some = torch.from_numpy(logits[self.rng.integers(len(logits), size=4 * LANES)])
            trial = Gibbs(self.energy, len(some), logits=some, seed=int(self.rng.integers(2**62)))
            self.n_sweeps = max(self.n_sweeps, 8, 4 * trial.measured_spacing())
            self.next_measure = 8 * (self.n_calls + 1)
        self.n_calls += 1
        if size != self.chains.n_chains:
            self.chains = self.backend.chains(
                torch.zeros(rows.shape, device="cpu").byte(), self.rng
            )
        self.chains.condition(rows)
        self.chains.sweep(self.n_sweeps)
        return self.chains.patterns()[: len(logits)]


def report_runaway(
    simulated: Context, data: Context, drives: Sequence[Drive], unit_ids: Sequence[UnitId]
) -> None:
    """Warn of neurons that their past drives to far more spikes than they have in `data`."""
    is_stuck, start = _saturated(simulated, data, drives)
    if not is_stuck.any() and (exploded := simulated.observed > HIGHEST_RATE // 2).any():
        is_stuck, start = exploded.sum(axis=0) > 0, int(exploded.nonzero()[0][0])
    what = "fire in nearly every bin for far longer" if data.counts is None else "fire far more"
    if is_stuck.any():
        units = [unit_ids[i] for i in np.flatnonzero(is_stuck).tolist()]
        message = (
            f"The simulation ran away: from bin {start:,} on, {len(units)} of {len(unit_ids)} "
            f"neurons ({abridge(units)}) {what} than in the data. The model's likelihoods still "
            "hold. To simulate, refit with a stronger l2, fewer edges, coupled=False or a hidden "
            "layer."
        )
        warn(RunawayWarning(message, units, start))


def _saturated(
    simulated: Context, data: Context, drives: Sequence[Drive]
) -> tuple[np.ndarray, int]:
    """Which neurons fire in nearly every bin of a stretch, far more often than in `data`, and when.

    For counts, the limit of one spike in a bin gives way to twice the neuron's highest rate in a
    stretch of `data`. A stretch does not count if the neuron would reach half the limit after
    silence.
    """
    reach, n = max(drive.reach for drive in drives), data.patterns.shape[1]
    length = min(max(_SHORTEST_STRETCH, 2 * reach), max((data.depth.max() + 1) // 2, 20))
    ends = np.flatnonzero(data.depth % length == length - 1)
    if not len(ends):
        return np.zeros(n, bool), 0

    def rates(context: Context) -> np.ndarray:
        total = np.zeros((len(ends), n))
        for lag in range(length):
            total += context.observed[ends - lag]
        return total / length

    recorded = rates(data)
    limit = 1 if data.counts is None else np.maximum(2 * recorded.max(axis=0), 1)
    pastless = replace(data, depth=np.zeros_like(data.depth)).stream(drives, ends - length // 2)
    after_silence = data.observation.mean(torch.cat([logits.cpu() for _, logits in pastless]))
    ours = (rates(simulated) >= _SATURATED * limit) & (after_silence.double().numpy() < limit / 2)
    usual = (recorded >= _SATURATED * limit).mean(axis=0)
    is_stuck = ours.mean(axis=0) > np.minimum(10 * usual, (1 + usual) / 2)
    return is_stuck, int(ends[ours[:, is_stuck].any(axis=1).argmax()]) - length + 1
