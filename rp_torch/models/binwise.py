"""Any model on a recording: the distribution that it gives each bin."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import contract, seeding
from rp_torch.backends import select
from rp_torch.checks import warn
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster
from rp_torch.data.patterns import column_names
from rp_torch.data.units import Units, abridge, find_units
from rp_torch.errors import ArgumentError
from rp_torch.models.base import EnergyModel
from rp_torch.models.drives.base import Context, batches
from rp_torch.models.parts import observation_of, parts_of, raster_for
from rp_torch.models.simulation import draws
from rp_torch.normalization.ais import check_backward

_AT_ONCE = 2**21  # logits
_ANNEALED_AT_ONCE = 2**23  # logits; equal rows among them share their log Z
_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 2**16, 8, 4096  # in all, and for one row
_CHECKED = 256  # bins whose log Z is also annealed backward


class Scores(NamedTuple):
    """log p of each bin in nats, `float64 [patterns]`, and their mean's error from log Z."""

    log_probs: np.ndarray
    normalizer_error: float


class Binwise:
    """Scores and samples each bin of a recording, given its recorded past and covariates.

    Attributes:
        energy, drives, observation: the model's parts.
        raster: the data, with the model's units in the model's order.
        observed: its patterns, or its counts for a model of counts.
    """

    def __init__(self, model: nn.Module, data: Patterns) -> None:
        self.energy, self.drives = parts_of(model)
        self.observation, self.raster = observation_of(model), raster_for(model, data)
        self.observed, self._data = self.observation.of(self.raster), data

    @cached_property
    def context(self) -> Context:
        """The raster as the drives see it."""
        return Context.of(self.raster, self.drives, self.observation)

    def logits(self, rows: np.ndarray) -> Tensor:
        """The sum of the drives, `[rows, neurons]`, on the CPU and with no gradient."""
        if not self.drives:
            return torch.zeros(len(rows), self.raster.n_neurons, device="cpu")
        return torch.cat([values.cpu() for _, values in self.context.stream(self.drives, rows)])

    def log_odds(self, rows: np.ndarray) -> Tensor:
        """The logits that the energy sees: the `logits`, or for counts log(exp μ − 1)."""
        return self.observation.log_odds(self.logits(rows))

    @torch.no_grad()
    def scores(self, rows: np.ndarray | None = None, *, seed: int | None = 0) -> Scores:
        """The likelihood of all bins or of some. A model without drives must be normalized."""
        x = self.raster.patterns if rows is None else self.raster.patterns[rows]
        if self.drives:
            log_probs, error = self._without_energies(rows, seeding.generator(seed))
        else:
            assert self.energy is not None
            log_z, error = contract.log_z(self.energy)
            log_probs = np.full(len(x), -log_z)
        if self.energy is not None:
            log_probs -= select(self.energy).energies(x)
        if impossible := np.count_nonzero(np.isinf(log_probs)):
            warn(
                f"The model gives {impossible:,} of the patterns an infinite energy. Check its "
                "terms."
            )
        return Scores(log_probs, error)

    def draw(self, seed: int | None = None, times: int = 1) -> Tensor:
        """New patterns of active neurons for each bin, `uint8 [times × patterns, neurons]`."""
        if not self.drives:
            assert self.energy is not None
            return self.energy.sample(times * len(self.raster), seed=seed).cpu()
        rows, rng = np.tile(np.arange(len(self.raster)), times), seeding.generator(seed)
        drawn = draws(self.energy, self.drives, self.context, [rows], rng)
        return torch.cat([patterns.to(torch.uint8) for _, _, patterns in drawn])

    def columns(self, neurons: Units) -> np.ndarray:
        """Where the model has these neurons: ids, or a slice or a mask of the data as it came."""
        theirs = self._data.unit_ids if isinstance(self._data, Raster) else column_names(self._data)
        ours, theirs = self.raster.unit_ids, theirs or self.raster.unit_ids
        wanted = [theirs[k] for k in find_units(tuple(theirs), neurons)]
        unknown = set(map(str, wanted)) - set(map(str, ours))
        if unknown or not 0 < len(wanted) == len(set(wanted)):
            raise ArgumentError(
                f"Expected different neurons among the model's {abridge(ours)}, got "
                f"{abridge(sorted(unknown) or wanted)}.",
                "neurons",
            )
        return find_units(ours, wanted)

    def _without_energies(self, rows: np.ndarray | None, rng: np.random.Generator) -> Scores:
        """log p of each row, before its energy is taken off."""
        chosen = np.arange(len(self.raster)) if rows is None else rows
        size = (_AT_ONCE if self.energy is None else _ANNEALED_AT_ONCE) // self.raster.n_neurons
        values, variance = [], 0.0
        for batch in batches(chosen, max(size, 1)):
            logits, observed = self.logits(batch), self.observed[batch]
            if self.energy is None:
                each = self.observation.log_prob(logits, observed)
                values.append(each.sum(1, dtype=torch.float64).numpy())
                continue
            log_odds, x = self.observation.log_odds(logits), self.raster.patterns[batch]
            log_z, shared_variance = _log_z(self.energy, log_odds, x, len(batch) / len(chosen), rng)
            each = log_odds * x + self.observation.log_prob_given_pattern(logits, observed)
            values.append(each.sum(1, dtype=torch.float64).numpy() - log_z)
            variance += shared_variance
        return Scores(np.concatenate(values), math.sqrt(variance) / len(chosen))


def _log_z(
    model: EnergyModel, logits: Tensor, x: Tensor, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """log Z of each row, and the variance of their sum. Equal rows share one Z, and its error.

    These rows get a `share` of the chains. Their recorded patterns `x` serve to check the result.
    """
    values = np.ascontiguousarray(logits.double().numpy())
    keys = values.view(f"V{values[0].nbytes}").ravel()
    _, first, which, counts = np.unique(keys, True, True, True)
    n_chains = min(max(int(share * _CHAINS) // len(first), _FEWEST_CHAINS), _MOST_CHAINS)
    distinct = logits[first].to(contract.like(model).device)
    given = model.given(distinct, n_chains=n_chains, seed=int(rng.integers(2**62)))
    value, stderr = (part.cpu().double().numpy() for part in given.log_normalizer)
    if stderr.any():
        rows = rng.permutation(len(x))[: max(round(share * _CHECKED), 32)]
        forward = value[which[rows]], stderr[which[rows]]
        check_backward(model, logits[rows].float().numpy(), x[rows].numpy(), forward, rng)
    return value[which], float(np.square(counts * stderr).sum())
