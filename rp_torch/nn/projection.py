"""The sparse, fixed projection."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rp_torch.kernels.wiring import snap

_DENSE_LIMIT = 2**22  # below this many entries, a dense product is the faster one


class Projection(nn.Module):
    """Potentials Σ_j a_ij x_j: `[..., neurons]` → `[..., projections]`.

    Args:
        matrix: the weights a, `[projections, neurons]`, dense or SciPy sparse. Each is rounded
            down by less than a millionth of its row's sum, which makes every potential of a 0/1
            pattern exact in float32.

    The weights are buffers in compressed-row form, so that no optimizer moves them.
    """

    starts: Tensor
    inputs: Tensor
    weight: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.n_projections, self.n_neurons = matrix.shape
        self.register_buffer("starts", torch.zeros(0, dtype=torch.int32))
        self.register_buffer("inputs", torch.zeros(0, dtype=torch.int32))
        self.register_buffer("weight", torch.zeros(0))
        self.rewire(matrix)

    def rewire(self, matrix: Any) -> None:
        """Take new weights `[projections, neurons]`, keeping the dtype and the device."""
        matrix = snap(matrix)
        if matrix.shape != (self.n_projections, self.n_neurons):
            raise ValueError(
                f"Expected weights of shape {(self.n_projections, self.n_neurons)}, "
                f"got {matrix.shape}."
            )
        self.starts = torch.tensor(matrix.indptr).to(self.starts)
        self.inputs = torch.tensor(matrix.indices).to(self.inputs)
        self.weight = torch.tensor(matrix.data).to(self.weight)

    def forward(self, x: Tensor) -> Tensor:
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        flat = x.reshape(-1, self.n_neurons).to(dtype)
        # Half precision would move potentials across their thresholds.
        device = x.device.type if torch.amp.is_autocast_available(x.device.type) else "cpu"
        with torch.autocast(device, enabled=False):
            if self.n_projections * self.n_neurons <= _DENSE_LIMIT:
                potentials = flat @ self.to_dense().to(dtype).T
            else:
                shape = self.n_projections, self.n_neurons
                matrix = torch.sparse_coo_tensor(
                    torch.stack(self._positions()),
                    self.weight.to(dtype),
                    shape,
                    check_invariants=False,
                )
                potentials = torch.sparse.mm(matrix, flat.T).T
        return potentials.reshape(*x.shape[:-1], self.n_projections)

    def to_dense(self) -> Tensor:
        """The weights as a tensor `[projections, neurons]`."""
        zeros = self.weight.new_zeros(self.n_projections, self.n_neurons)
        return zeros.index_put(self._positions(), self.weight)

    def to_scipy(self) -> sparse.csr_array:
        """A copy of the weights as a sparse array `[projections, neurons]`."""
        arrays = self.weight.cpu().double(), self.inputs, self.starts
        shape = self.n_projections, self.n_neurons
        return sparse.csr_array(tuple(np.array(a.numpy(force=True)) for a in arrays), shape)

    def _positions(self) -> tuple[Tensor, Tensor]:
        rows = torch.repeat_interleave(self.starts.diff().long(), output_size=len(self.inputs))
        return rows, self.inputs.long()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # Two draws differ in their number of synapses. The kernels trust these indices, so check.
        starts, inputs, weight = (state.get(prefix + key) for key in ("starts", "inputs", "weight"))
        if starts is not None and inputs is not None and weight is not None:
            if not (
                inputs.shape == weight.shape == (int(starts[-1]),)
                and starts[0] == 0
                and (starts.diff() >= 0).all()
                and ((inputs >= 0) & (inputs < self.n_neurons)).all()
            ):
                raise RuntimeError(f"The stored projection is not one of {self.n_neurons} neurons.")
            if starts.shape == self.starts.shape:
                self.inputs = self.inputs.new_zeros(len(inputs))
                self.weight = self.weight.new_zeros(len(weight))
            else:
                raise RuntimeError(
                    f"Expected {self.n_projections} projections, got {len(starts) - 1}."
                )
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        return f"{self.n_neurons} → {self.n_projections}, synapses={len(self.weight)}"
