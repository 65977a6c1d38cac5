"""The backend of models whose features are rates, pairs, synchrony and thresholds."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends.base import Backend, pack
from rp_torch.backends.chains import Engine
from rp_torch.backends.lane_engines import ThresholdEngine
from rp_torch.backends.torch_engines import TensorEngine
from rp_torch.backends.units import Terms, Units
from rp_torch.contract import Energy, like, read_readout
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.kernels.spike_costs import unit_costs, unit_costs_gradient
from rp_torch.kernels.wiring import snap
from rp_torch.nn.arrays import full_precision, widened

_MOST_STEPS = 2**26  # if the exact sum over spike counts takes more, annealing is quicker


class ThresholdBackend(Backend):
    form: Form

    def __init__(self, model: Energy, form: Form, compiled: bool) -> None:
        if (form.n_features, form.n_neurons) != (model.n_features, model.n_neurons):
            raise ValueError(
                f"Expected the compiled form of {type(model).__name__} to have {model.n_features} "
                f"features of {model.n_neurons} neurons, got {form.n_features} of {form.n_neurons}."
            )
        super().__init__(model, form, compiled)

    def energies(self, patterns: Tensor) -> np.ndarray:
        if not self.compiled:
            return super().energies(patterns)
        weights, chunks = read_readout(self.model), patterns.split(2**15)
        return np.concatenate([self.form.energy(pack(c), weights)[: len(c)] for c in chunks])

    def differentiable_energies(self, patterns: Tensor) -> Tensor:
        if not self.compiled:
            return super().differentiable_energies(patterns)
        form, states, size = self.form, pack(patterns), len(patterns)

        def transposed(mass: np.ndarray) -> np.ndarray:
            mass, step = _padded(mass, len(states)), max(2**20 // form.n_features, 1)
            total = np.zeros(form.n_features)
            for at in range(0, len(states), step):
                features = form.features(states[at : at + step])
                total += bits.transposed_times(features, mass[bits.LANES * at :])
            return total

        weight = self.model.readout.weight
        return _Linear.apply(weight, lambda w: form.energy(states, w)[:size], transposed)

    def feature_bits(self, patterns: Tensor) -> np.ndarray:
        if not self.compiled:
            return super().feature_bits(patterns)
        packed = self.form.features(pack(patterns))
        packed[-1] &= bits.first_rows(len(patterns))[-1]
        return packed

    def spike_costs(self, patterns: Tensor) -> Tensor:
        form, terms, x = self.form, self._terms(), patterns.to(like(self.model))
        costs = torch.zeros_like(x) + (0 if terms.rates is None else terms.rates)
        if terms.synchrony is not None:
            spikes = x.long()
            costs = costs + terms.synchrony[spikes.sum(1, keepdim=True) - spikes]
        if terms.pairs is not None:
            with full_precision(x):
                costs = costs + x @ terms.pairs
        if not form.n_units:
            return costs
        if not self.compiled or x.dtype == torch.float64:
            return costs + self._tables().units.spike_costs(x, terms.units)
        states = pack(patterns)
        return costs + _Linear.apply(
            terms.units,
            lambda energies: unit_costs(form, states, energies)[: len(x)],
            lambda upstream: unit_costs_gradient(form, states, _padded(upstream, len(states))),
        )

    def has_closed_form(self, n_rows: int = 1) -> bool:
        """Rates and synchrony alone have a closed form at any size."""
        if self.form.n_units or self.form.has_pairs:
            return super().has_closed_form(n_rows)
        steps = n_rows * self.model.n_neurons**2
        return not self.form.has_counts or n_rows == 1 or steps <= _MOST_STEPS

    def log_z(self, logits: Tensor | None = None) -> Tensor | None:
        if self.form.n_units or self.form.has_pairs:
            return super().log_z(logits)
        read_readout(self.model)  # which refuses NaN
        rates, counts, _, _ = self._split(widened(self.model.readout.weight))
        odds = -rates[None] if logits is None else logits - rates
        if not self.form.has_counts:
            return torch.logaddexp(odds, odds.new_zeros(())).sum(1)
        by_count = odds.new_zeros(len(odds), 1)  # log Σ exp(odds · x) at each spike count
        for column in odds.split(1, dim=1):
            on = by_count + column
            either = torch.logaddexp(by_count[:, 1:], on[:, :-1])
            by_count = torch.cat([by_count[:, :1], either, on[:, -1:]], dim=1)
        return (by_count - counts).logsumexp(1)

    def engine(self, patterns: Tensor, rng: np.random.Generator) -> Engine:
        if self.compiled:
            return ThresholdEngine(self.model, self.form, patterns, rng)
        return TensorEngine(self, patterns, rng, lambda: self._tables().units, self._terms)

    def _split(self, readout: Tensor) -> tuple[Tensor, ...]:
        """The energy of each rate, count, unit and pair."""
        tables = self._tables()
        shares = tables.sign.to(readout.dtype) * readout[tables.feature]
        terms = readout.new_zeros(self.form.n_terms).index_add(0, tables.term, shares)
        return terms.split(self.form.sizes)

    def _terms(self) -> Terms:
        rates, counts, units, pairs = self._split(self.model.readout.weight)
        n, couplings = self.form.n_neurons, None
        if self.form.has_pairs:
            upper = tuple(torch.triu_indices(n, n, 1, device=pairs.device))
            couplings = pairs.new_zeros(n, n).index_put(upper, pairs)
            couplings = couplings + couplings.T
        return Terms(units, rates, counts.diff() if self.form.has_counts else None, couplings)

    def _tables(self) -> "_Tables":
        device, tables = like(self.model).device, _TABLES.get(self.form)
        if tables is None or tables.term.device != device:
            tables = _TABLES[self.form] = _Tables.of(self.form, device)
        return tables


class _Tables(NamedTuple):
    """A form on a device. Feature `feature[k]` holds `sign[k]` times the term `term[k]`."""

    units: Units
    feature: Tensor
    term: Tensor
    sign: Tensor

    @classmethod
    @torch.inference_mode(False)  # they outlive the call that makes them
    def of(cls, form: Form, device: torch.device) -> "_Tables":
        def moved(array: np.ndarray) -> Tensor:
            dtype = np.float32 if array.dtype.kind == "f" else np.int64
            return torch.from_numpy(array.astype(dtype)).to(device)

        synapses, mixing = snap(form.units).tocoo(), form.mixing.tocoo()
        theta = form.theta.astype(np.float32)  # rounded down, so that the same sums exceed it
        theta = np.where(theta > form.theta, np.nextafter(theta, np.float32(-np.inf)), theta)
        unit, neuron, weight = map(moved, (synapses.row, synapses.col, synapses.data))
        units = Units(unit, neuron, weight, moved(theta), form.n_neurons, smooth=False)
        return cls(units, *map(moved, (mixing.row, mixing.col, mixing.data)))


_TABLES: WeakKeyDictionary[Form, _Tables] = WeakKeyDictionary()

_Map = Callable[[np.ndarray], np.ndarray]


class _Linear(torch.autograd.Function):
    """A linear map that the kernels compute, given along with its transpose."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: _Map, transposed: _Map) -> Tensor:
        ctx.maps = transposed, function
        result = function(x.detach().cpu().double().numpy())
        return torch.from_numpy(result).to(x.dtype).to(x.device)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(upstream, *ctx.maps), None, None


def _padded(values: np.ndarray, n_blocks: int) -> np.ndarray:
    out = np.zeros((n_blocks * bits.LANES, *values.shape[1:]))
    out[: len(values)] = values
    return out
