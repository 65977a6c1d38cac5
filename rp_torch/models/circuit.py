"""The random-projection circuit of Maoz, Tkačik, Esteki, Kiani and Schneidman (PNAS 2020)."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch.checks import check_choice, check_count, check_memory, check_positive, warn
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel
from rp_torch.nn import Projection, Threshold
from rp_torch.nn.drawing import WEIGHTS, draw_projections, read_every_neuron, unread_neurons


class RPCircuit(EnergyModel):
    """A sparse fixed projection, a threshold and a learned readout.

        h_i(x) = [Σ_j a_ij x_j > θ_i]        energy(x) = Σ_i λ_i h_i(x)

    Args:
        n_neurons: the width of a pattern.
        n_projections: the number of features h.
        indegree: the mean number of neurons that feed a projection.
        threshold: θ, one number or one for each projection; 0.1 · indegree by default.
        weights: the distribution of the non-zero a: `"normal"` N(1, 1), `"lognormal"` (0, 1),
            `"uniform"` [−0.2, 0.8] or `"binary"` (+1 with probability 0.8, else −1).
        seed: fixes the draw of a.
        surrogate: let gradients through the threshold (see `rp.nn.Threshold`), and accept any
            real input that a layer in front produces.
    """

    def __init__(
        self,
        n_neurons: int,
        n_projections: int = 2000,
        indegree: float = 5,
        threshold: Any = None,
        weights: str = "normal",
        seed: int | None = None,
        *,
        surrogate: bool = False,
    ) -> None:
        super().__init__(n_neurons, check_count("n_projections", n_projections))
        indegree = check_positive("indegree", indegree)
        check_choice("weights", weights, WEIGHTS)
        check_memory(
            100 * n_projections * min(indegree, n_neurons),
            f"A circuit of {n_projections:,} projections",
            "Lower n_projections or indegree.",
        )
        theta = _one_each(
            "threshold", indegree / 10 if threshold is None else threshold, n_projections
        )
        rng = np.random.default_rng(seed)
        matrix = draw_projections(n_neurons, theta, indegree, weights, rng)
        self._wire(
            read_every_neuron(matrix, theta, weights, rng), theta, indegree, weights, surrogate
        )
        self._warn_of_unread("It has too few projections: raise n_projections or indegree.")

    @classmethod
    def from_weights(
        cls, projections: Any, thresholds: Any, readout: Any = None, *, surrogate: bool = False
    ) -> "RPCircuit":
        """The circuit with given `projections [projections, neurons]`, dense or SciPy sparse.

        `thresholds` and `readout` are one number or `[projections]`; the readout is 0 by default.
        """
        if isinstance(projections, Tensor):
            projections = projections.detach().cpu().to_dense().double().numpy()
        if np.ndim(projections) != 2 or 0 in np.shape(projections):
            raise ValueError(
                f"Expected projections [projections, neurons], got shape {np.shape(projections)}."
            )
        matrix = sparse.csr_array(
            projections if sparse.issparse(projections) else np.asarray(projections, float)
        )
        if not np.isfinite(matrix.data).all():
            raise ValueError("The projections hold NaN or infinite weights. Set those to 0.")
        size = matrix.shape[0]
        indegree = max(matrix.nnz / size, 1.0)
        model = cls._of(
            matrix, _one_each("thresholds", thresholds, size), indegree, "normal", surrogate
        )
        if readout is not None:
            model._set_weights(_one_each("readout", readout, size))
        model._warn_of_unread("Add projections that read them, or leave them out of the raster.")
        return model

    @property
    def n_projections(self) -> int:
        return self.projection.n_projections

    def features(self, x: Any) -> Tensor:
        return self.threshold(self.projection(self._input(x)))

    def _input(self, x: Any) -> Tensor:
        is_real = isinstance(x, Tensor) and x.is_floating_point() and x.numel() > 0
        if self.threshold.surrogate and is_real and x.shape[-1:] == (self.n_neurons,):
            if not torch.isfinite(x).all():
                raise ValueError("The input holds NaN or infinity. Check the layer in front.")
            return x.to(self._like())
        return super()._input(x)

    def _lower(self) -> Form:
        return Form.of_units(
            self.projection.to_scipy(), self.threshold.theta.double().numpy().copy()
        )

    def _groups(self) -> list[tuple[str, int]]:
        return [("projections", self.n_projections)]

    def _settings(self) -> dict[str, Any]:
        return {
            "n_neurons": self.n_neurons,
            "n_projections": self.n_projections,
            "indegree": self.indegree,
            "weights": self.weights,
            "surrogate": self.threshold.surrogate,
        }

    @classmethod
    def _rebuild(cls, settings: dict[str, Any]) -> "RPCircuit":
        empty = sparse.csr_array((settings["n_projections"], settings["n_neurons"]))
        rest = settings["indegree"], settings["weights"], settings["surrogate"]
        return cls._of(empty, np.zeros(empty.shape[0]), *rest)

    @classmethod
    def _of(cls, matrix: sparse.csr_array, theta: np.ndarray, *rest: Any) -> "RPCircuit":
        model = cls.__new__(cls)
        EnergyModel.__init__(model, int(matrix.shape[1]), int(matrix.shape[0]))
        model._wire(matrix, theta, *rest)
        return model

    def _wire(
        self,
        matrix: sparse.csr_array,
        theta: np.ndarray,
        indegree: float,
        weights: str,
        surrogate: bool,
    ) -> None:
        self.indegree, self.weights = float(indegree), weights
        self.projection = Projection(matrix)
        self.threshold = Threshold(theta, bool(surrogate))
        self._modules["readout"] = self._modules.pop("readout")  # print in the order of use

    def _warn_of_unread(self, advice: str) -> None:
        if count := len(unread_neurons(self.projection.to_scipy())):
            warn(
                f"No projection reads {count} of the {self.n_neurons} neurons, so the circuit "
                f"alone fires them half of the time. {advice}"
            )


def _one_each(name: str, values: Any, size: int) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    array = np.asarray(values)
    if (
        array.dtype.kind not in "iuf"
        or array.shape not in ((), (size,))
        or not np.isfinite(array).all()
    ):
        got = f"shape {array.shape}" if array.shape not in ((), (size,)) else repr(values)
        raise ValueError(f"Expected {name} to be one finite number or {size} of them, got {got}.")
    return np.broadcast_to(array, size).astype(float)
