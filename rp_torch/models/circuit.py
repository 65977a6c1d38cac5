"""The random-projection circuit of Maoz, Tkačik, Esteki, Kiani and Schneidman (PNAS 2020)."""

from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch import contract, seeding
from rp_torch.checks import check_choice, check_count, check_memory, check_positive, warn
from rp_torch.contract import FeatureGroup, Rewirable, like, write_readout
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.contract.structure import is_traced
from rp_torch.data import as_raster
from rp_torch.kernels.form import Form
from rp_torch.kernels.lowering import lowered
from rp_torch.models.base import EnergyModel
from rp_torch.nn import Projection, Threshold
from rp_torch.nn.arrays import Matrix, Numbers, as_matrix, one_each
from rp_torch.nn.data_wiring import Draw, wire_from_data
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

    Example:
        >>> train, test = rp.data.synthetic(12, 4000, seed=0).split(seed=0)
        >>> circuit = rp.RPCircuit(12, n_projections=100, seed=0)
        >>> rp.fit(circuit, train, seed=0, progress=False).converged
        True
        >>> circuit.surprise(test).shape
        torch.Size([1000])
    """

    # `from_data` begins with this many projections of one neuron, and then of the spike count.
    _n_rates = _n_counts = 0

    def __init__(
        self,
        n_neurons: int,
        n_projections: int = 2000,
        indegree: float = 5,
        threshold: Numbers | None = None,
        weights: str = "normal",
        seed: int | None = None,
        *,
        surrogate: bool = False,
    ) -> None:
        super().__init__(n_neurons, check_count("n_projections", n_projections))
        indegree = check_positive("indegree", indegree)
        check_choice("weights", weights, WEIGHTS)
        check_circuit_size(n_projections, indegree, n_neurons)
        theta = one_each(
            "threshold", indegree / 10 if threshold is None else threshold, n_projections
        )
        rng = seeding.generator(seed)
        matrix = draw_projections(n_neurons, theta, indegree, weights, rng)
        matrix = read_every_neuron(matrix, theta, weights, rng)
        self._wire(matrix, theta, indegree, weights, surrogate)
        _warn_of_unread(matrix, "It has too few projections: raise n_projections or indegree.")

    @classmethod
    def from_weights(
        cls,
        projections: Matrix,
        thresholds: Numbers,
        readout: Numbers | None = None,
        *,
        surrogate: bool = False,
    ) -> Self:
        """Returns the circuit with `projections [projections, neurons]`, dense or SciPy sparse.

        `thresholds` and `readout` are one number or `[projections]`; the readout is 0 by default.
        """
        matrix = as_matrix("projections", projections)
        size = matrix.shape[0]
        indegree = max(matrix.nnz / size, 1.0)
        model = cls._of(
            matrix, one_each("thresholds", thresholds, size), indegree, "normal", surrogate
        )
        if readout is not None:
            write_readout(model, one_each("readout", readout, size))
        _warn_of_unread(matrix, "Add projections that read them, or leave them out of the raster.")
        return model

    @classmethod
    def from_data(
        cls,
        data: Patterns,
        n_projections: int | None = None,
        *,
        indegree: float = 5,
        threshold: Numbers | None = None,
        weights: str = "normal",
        seed: int | None = None,
    ) -> Self:
        """Returns an unfitted circuit whose fixed wiring is drawn for `data`.

        Its projections are one for each neuron, thresholds on the spike count, small groups of
        neurons that fire together or exclude each other, thresholds on principal components, and
        random ones. `feature_groups` calls the first two kinds `"rates"` and `"synchrony"`, so
        they get weak priors and are never pruned.

        Args:
            data: training patterns `[patterns, neurons]` in time order. Keep test patterns out.
            n_projections: their number in all. By default it follows the number of neurons, and how
                many pairs are correlated beyond chance.
            indegree: of the random projections, as are `threshold` and `weights`.
            seed: fixes the random projections.

        Example:
            >>> circuit = rp.RPCircuit.from_data(rp.data.synthetic(12, 4000, seed=0), 200, seed=0)
            >>> [group.kind for group in circuit.feature_groups()], circuit.n_projections
            (['rates', 'synchrony', 'projections'], 200)
        """
        raster, indegree = as_raster(data), check_positive("indegree", indegree)
        check_choice("weights", weights, WEIGHTS)
        theta = one_each("threshold", indegree / 10 if threshold is None else threshold, 1)[0]
        if n_projections is not None:
            check_circuit_size(
                check_count("n_projections", n_projections), indegree, raster.n_neurons
            )
        draw = Draw(indegree, theta, weights, seeding.generator(seed))
        wiring = wire_from_data(raster, n_projections, draw)
        leading = wiring.n_rates, wiring.n_counts
        model = cls._of(wiring.matrix, wiring.theta, indegree, weights, False, leading)
        model.unit_ids = raster.unit_ids if raster.has_unit_names else None
        if wiring.n_rates < raster.n_neurons:
            warn(
                f"{n_projections:,} projections are too few to give each of {raster.n_neurons:,} "
                "neurons its own rate, so the circuit may do worse than independent neurons. Raise "
                "n_projections, or leave it out.",
                "n_projections",
            )
        return model

    @property
    def n_projections(self) -> int:
        """Returns the number of features."""
        return self.n_features or 0

    def features(self, x: Patterns) -> Tensor:
        return self.threshold(self.projection(self.as_input(x)))

    def as_input(self, x: Patterns) -> Tensor:
        if not (isinstance(x, Tensor) and x.is_floating_point() and self._surrogate()):
            return super().as_input(x)
        if not x.numel() or x.shape[-1:] != (self.n_neurons,):
            return super().as_input(x)
        if not is_traced() and not x.is_meta and not torch.isfinite(x).all():
            raise ValueError("The input holds NaN or infinity. Check the layer in front.")
        return x.to(like(self))

    def _surrogate(self) -> bool:
        return getattr(self.threshold, "surrogate", False)  # a swapped layer may not say

    def compiled_form(self) -> Form:
        form = contract.thresholds(self.projection.to_scipy(), self.threshold.theta)
        return lowered(form, self._n_rates + self._n_counts)

    def feature_groups(self) -> list[FeatureGroup]:
        rest = self.n_projections - self._n_rates - self._n_counts
        sizes = {"rates": self._n_rates, "synchrony": self._n_counts, "projections": rest}
        return [FeatureGroup(kind, size) for kind, size in sizes.items() if size]

    def rewirable_projections(self) -> list[Rewirable]:
        return [Rewirable(0, self.projection, self.threshold, self.indegree, self.weights)]

    def rebuild_settings(self) -> Settings:
        leading = {"n_rates": self._n_rates, "n_counts": self._n_counts}
        return {
            "n_neurons": self.n_neurons,
            "n_projections": self.n_projections,
            "indegree": self.indegree,
            "weights": self.weights,
            "surrogate": self._surrogate(),
        } | (leading if any(leading.values()) else {})

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        empty = sparse.csr_array((settings["n_projections"], settings["n_neurons"]))
        rest = settings["indegree"], settings["weights"], settings["surrogate"]
        leading = settings.get("n_rates", 0), settings.get("n_counts", 0)
        return cls._of(empty, np.zeros(empty.shape[0]), *rest, leading)

    @classmethod
    def _of(
        cls,
        matrix: sparse.csr_array,
        theta: np.ndarray,
        indegree: float,
        weights: str,
        surrogate: bool,
        leading: tuple[int, int] = (0, 0),
    ) -> Self:
        self = cls.__new__(cls)
        EnergyModel.__init__(self, int(matrix.shape[1]), int(matrix.shape[0]))
        self._wire(matrix, theta, indegree, weights, surrogate)
        self._n_rates, self._n_counts = leading
        return self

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


def check_circuit_size(n_projections: int, indegree: float, n_neurons: int) -> None:
    check_memory(
        100 * n_projections * min(indegree, n_neurons),
        f"A circuit of {n_projections:,} projections",
        "Lower n_projections or indegree.",
        "n_projections",
        "indegree",
    )


def _warn_of_unread(matrix: sparse.csr_array, advice: str) -> None:
    if count := len(unread_neurons(matrix)):
        warn(
            f"No projection reads {count} of the {matrix.shape[1]} neurons, so the circuit alone "
            f"fires them half of the time. {advice}",
            "n_projections",
            "indegree",
        )
