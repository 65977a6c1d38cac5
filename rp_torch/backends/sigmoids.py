"""The backend of models whose features are sigmoids with learned weights."""

from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends.base import Backend, pack
from rp_torch.backends.chains import Engine
from rp_torch.backends.lane_engines import SigmoidEngine
from rp_torch.backends.torch_engines import TensorEngine
from rp_torch.backends.units import Terms, Units
from rp_torch.contract import Sigmoids, like, read_readout
from rp_torch.kernels import bits, sigmoid
from rp_torch.nn.arrays import one_each


class SigmoidBackend(Backend):
    form: Sigmoids

    def energies(self, patterns: Tensor) -> np.ndarray:
        if not self._precise_enough():
            return super().energies(patterns)
        return sigmoid.energy(self._arrays(), pack(patterns))[: len(patterns)]

    def weighted_energy(self, patterns: Tensor, mass: np.ndarray) -> Tensor:
        if not self._precise_enough():
            return super().weighted_energy(patterns, mass)
        padded = np.zeros(bits.LANES * bits.n_blocks(len(mass)), np.float32)
        padded[: len(mass)] = mass
        slopes = torch.from_numpy(sigmoid.gradient(self._arrays(), pack(patterns), padded))
        weights = torch.column_stack([self._live().weight, self.model.readout.weight])
        return (slopes * weights.cpu()).sum()

    def spike_costs(self, patterns: Tensor) -> Tensor:
        return self._units(self._live()).spike_costs(patterns, self.model.readout.weight)

    def engine(self, patterns: Tensor, rng: np.random.Generator) -> Engine:
        if self.compiled:
            return SigmoidEngine(self._arrays, patterns, rng)
        units = self._units(self.form._replace(weight=self.form.weight.float()))
        return TensorEngine(
            self, patterns, rng, lambda: units, lambda: Terms(self.model.readout.weight)
        )

    def _precise_enough(self) -> bool:
        return self.compiled and like(self.model).dtype == torch.float32

    def _live(self) -> Sigmoids:
        """The form, computed anew so that its weights carry a gradient."""
        return cast(Sigmoids, self.model.compiled_form())

    def _units(self, form: Sigmoids) -> Units:
        size, indegree = form.inputs.shape
        unit = torch.arange(size * indegree, device=form.inputs.device) // indegree
        theta = form.weight.new_zeros(size) - form.bias
        neuron, weight = form.inputs.flatten(), form.weight.flatten()
        return Units(unit, neuron, weight, theta, self.model.n_neurons, smooth=True)

    def _arrays(self, beta: float = 1.0) -> sigmoid.Units:
        """`beta` times the energy, as the kernels take it."""
        readout = (beta * read_readout(self.model)).astype(np.float32)
        inputs, weight, bias = self._wiring
        return sigmoid.Units(inputs, weight, readout, bias)

    @cached_property
    def _wiring(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inputs = self.form.inputs.numpy(force=True).astype(np.uint32)
        weight = np.ascontiguousarray(self.form.weight.float().numpy(force=True))
        if not np.isfinite(weight).all():
            raise ValueError(
                "The projections hold NaN or infinite weights. Train again with a smaller step."
            )
        fits = inputs.shape == weight.shape and len(inputs) == self.model.n_features
        if not fits or inputs.max() >= self.model.n_neurons:  # the kernels trust these indices
            raise ValueError(
                f"Expected inputs and weights [{self.model.n_features}, indegree] of "
                f"{self.model.n_neurons} neurons, got shapes {inputs.shape} and {weight.shape}."
            )
        return inputs, weight, one_each("bias", self.form.bias, len(inputs)).astype(np.float32)
