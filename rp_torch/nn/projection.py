"""The sparse, fixed projection."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from rp_torch.kernels.wiring import snap
from rp_torch.nn.arrays import Matrix, full_precision, is_transformed, widened
from rp_torch.nn.fixed import FixedBuffers

_DENSE_LIMIT = 2**22  # below this many entries, a dense product is the faster one


class Projection(FixedBuffers):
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

    def __init__(self, matrix: Matrix) -> None:
        super().__init__()
        self.n_projections, self.n_neurons = np.shape(matrix)
        self.rewire(matrix)

    def rewire(self, matrix: Matrix) -> None:
        """Take new weights `[projections, neurons]`, keeping the dtype and the device."""
        matrix = snap(matrix)
        if matrix.shape != (self.n_projections, self.n_neurons):
            raise ValueError(
                f"Expected weights of shape {(self.n_projections, self.n_neurons)}, "
                f"got {matrix.shape}."
            )
        old = self._buffers.get("weight")
        self._fix(
            starts=torch.from_numpy(matrix.indptr.astype(np.int32)),
            inputs=torch.from_numpy(matrix.indices.astype(np.int32)),
            weight=torch.from_numpy(matrix.data).to(
                torch.get_default_dtype() if old is None else old.dtype
            ),
        )

    def forward(self, x: Tensor) -> Tensor:
        """Returns the potentials: `[..., neurons]` → `[..., projections]`."""
        if x.shape[-1:] != (self.n_neurons,) or x.device != self.weight.device:
            raise ValueError(
                f"Expected input [..., {self.n_neurons}] on {self.weight.device}, got shape "
                f"{tuple(x.shape)} on {x.device}."
            )
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        flat = x.reshape(-1, self.n_neurons).to(dtype)
        with full_precision(x):
            if self.n_projections * self.n_neurons <= _DENSE_LIMIT:
                if torch.compiler.is_compiling():  # the graph may be run with TF32 on
                    flat = widened(flat)
                potentials = (flat @ self.to_dense().to(flat.dtype).T).to(dtype)
            elif is_transformed():  # vmap does not support embedding_bag
                rows, inputs = self._positions()
                zeros = flat.new_zeros(len(flat), self.n_projections)
                potentials = zeros.index_add(1, rows, flat[:, inputs] * self.weight.to(dtype))
            else:
                potentials = nn.functional.embedding_bag(
                    self.inputs,
                    flat.T.contiguous(),
                    self.starts[:-1],
                    mode="sum",
                    per_sample_weights=self.weight.to(dtype),
                ).T
        return potentials.reshape(*x.shape[:-1], self.n_projections)

    def to_dense(self) -> Tensor:
        """Returns the weights as a tensor `[projections, neurons]`."""
        zeros = self.weight.new_zeros(self.n_projections, self.n_neurons)
        return zeros.index_put(self._positions(), self.weight)

    def to_scipy(self) -> sparse.csr_array:
        """Returns a copy of the weights as a sparse array `[projections, neurons]`."""
        arrays = self.weight.cpu().double(), self.inputs, self.starts
        shape = self.n_projections, self.n_neurons
        matrix = sparse.csr_array(tuple(np.array(a.numpy(force=True)) for a in arrays), shape)
        matrix.check_format()  # the kernels trust its indices
        return matrix

    def _positions(self) -> tuple[Tensor, Tensor]:
        inputs, starts = self.inputs, self.starts
        ends = starts.new_zeros(len(inputs) + 1, dtype=torch.int64)
        ends = ends.index_add(0, starts[1:].long(), torch.ones_like(starts[1:], dtype=torch.int64))
        return ends.cumsum(0)[:-1], inputs.long()

    def _check_stored(self, buffers: dict[str, Tensor | None]) -> None:
        # Two draws differ in their number of synapses. The kernels trust these indices, so check.
        starts, inputs, weight = (buffers.get(key) for key in ("starts", "inputs", "weight"))
        if starts is None or inputs is None or weight is None or starts.is_meta:
            return
        if not (
            inputs.shape == weight.shape == (int(starts[-1]),)
            and starts[0] == 0
            and (starts.diff() >= 0).all()
            and ((inputs >= 0) & (inputs < self.n_neurons)).all()
        ):
            raise RuntimeError(f"The stored projection is not one of {self.n_neurons} neurons.")
        if starts.shape != self.starts.shape:
            raise RuntimeError(f"Expected {self.n_projections} projections, got {len(starts) - 1}.")
        self.inputs = self.inputs.new_zeros(len(inputs))
        self.weight = self.weight.new_zeros(len(weight))

    def extra_repr(self) -> str:
        return f"{self.n_neurons} → {self.n_projections}, synapses={len(self.weight)}"
