"""A sparse projection whose weights are learned."""

import torch
from torch import Tensor, nn

from rp_torch.nn.arrays import full_precision
from rp_torch.nn.fixed import FixedBuffers


class PlasticProjection(FixedBuffers):
    """Potentials Σ_j a_ij x_j: `[..., neurons]` → `[..., projections]`.

    The wiring `inputs [projections, indegree]` is fixed. The parameter is `raw`, of the same shape,
    and `weight` is a smooth function of it that meets the constraint, so any optimizer may move it.

    Args:
        total_weight: holds each projection's Σ_j |a_ij| at this value.
        max_weight: keeps each |a_ij| within this value.
    """

    inputs: Tensor
    total_weight: Tensor | None
    max_weight: Tensor | None

    def __init__(
        self,
        n_neurons: int,
        inputs: Tensor,
        raw: Tensor,
        total_weight: float | None,
        max_weight: float | None,
    ) -> None:
        super().__init__()
        self.n_neurons = n_neurons
        self._fix(inputs=inputs)
        for name, value in [("total_weight", total_weight), ("max_weight", max_weight)]:
            if value is None:
                self.register_buffer(name, None)
            else:
                self._fix(**{name: raw.new_tensor(value)})
        self.raw = nn.Parameter(raw.to(self.inputs.device))

    @property
    def weight(self) -> Tensor:
        """The non-zero a, `[projections, indegree]`."""
        if self.max_weight is not None:
            return self.max_weight * torch.tanh(self.raw / self.max_weight)
        if self.total_weight is not None:
            # A fixed total drives some weights to 0. Flattening near 0 keeps |a| differentiable.
            flat = 0.15 * self.total_weight / self.raw.shape[1]
            shares = self.raw**3 / (self.raw**2 + flat**2)
            return self.total_weight * nn.functional.normalize(shares, p=1, dim=1, eps=1e-30)
        return self.raw

    def forward(self, x: Tensor) -> Tensor:
        with full_precision(x):
            return x @ self.to_dense().T

    def to_dense(self) -> Tensor:
        """The weights as a tensor `[projections, neurons]`."""
        zeros = self.raw.new_zeros(len(self.raw), self.n_neurons)
        return zeros.scatter(1, self.inputs, self.weight)

    def _check_stored(self, buffers: dict[str, Tensor | None]) -> None:
        inputs = buffers.get("inputs")  # the kernels trust these indices, so check
        if inputs is not None and not (
            ((inputs >= 0) & (inputs < self.n_neurons)).all() and inputs.sort().values.diff().all()
        ):
            raise RuntimeError(f"The stored projection is not one of {self.n_neurons} neurons.")

    def extra_repr(self) -> str:
        return f"{self.n_neurons} → {len(self.raw)}, synapses={self.raw.numel()}"
