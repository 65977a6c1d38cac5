"""The interface of a model on which samplers, normalizers and fits rely."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory
from rp_torch.contract.declarations import CompiledForm, FeatureGroup, Rewirable
from rp_torch.contract.matching import Patterns, patterns_for
from rp_torch.contract.probing import Snapshot, like
from rp_torch.contract.structure import Fingerprint, RemembersLayers
from rp_torch.errors import NotNormalizedError
from rp_torch.nn import Readout

Settings = dict[str, Any]  # numbers, text and lists of them


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 where the value is exact."""

    value: float
    stderr: float


class Energy(RemembersLayers):
    """An energy over 0/1 patterns, with what it declares. `rp.EnergyModel` is its public class."""

    readout: Readout

    def __init__(self, n_neurons: int, n_features: int | None = None) -> None:
        super().__init__()
        self.n_neurons = check_count("n_neurons", n_neurons)
        self.n_features = None if n_features is None else check_count("n_features", n_features)
        if n_features is not None:
            check_memory(
                100 * n_features,
                f"A model with {n_features:,} features",
                "Use fewer neurons or projections.",
            )
            self.readout = Readout(n_features)
        self.unit_ids: tuple[int | str, ...] | None = None
        self.bin_size: float | None = None
        self.penalties: dict[str, float] = {}
        self._normalizer: tuple[Snapshot, Estimate] | None = None

    def features(self, x: Patterns) -> Tensor:
        """Returns the features, each 0 or 1: `[..., neurons]` → `[..., features]`."""
        raise NotImplementedError(f"{type(self).__name__} defines no features.")

    def forward(self, x: Patterns) -> Tensor:
        """Returns the energy in nats: `[..., neurons]` → `[...]`."""
        return self.readout(self.features(self.as_input(x)))

    def as_input(self, x: Patterns) -> Tensor:
        """Returns checked patterns `[..., neurons]` in the model's dtype and on its device.

        A raster's named units are put in the model's order.
        """
        return patterns_for(self, x).to(like(self))

    def feature_groups(self) -> list[FeatureGroup]:
        """Returns the kind and size of each group of features, in the order of the readout."""
        return [FeatureGroup("features", self.n_features)] if self.n_features else []

    def compiled_form(self) -> CompiledForm | None:
        """Returns the features in a form that the kernels can run, or None. See `rp.contract`."""
        return None

    def closed_form(self, logits: Tensor) -> Tensor | None:
        """Returns log Σ_x exp(logits · x − energy(x)), `[rows, neurons]` → `[rows]`, or None.

        It must be differentiable, and computed in the dtype of `logits`.
        """
        return None

    def rewirable_projections(self) -> list[Rewirable]:
        """Returns the projections that pruning or a search may replace."""
        return []

    def rebuild_settings(self) -> Settings:
        """Returns plain values from which `from_settings` makes a model that takes this state."""
        return {"n_neurons": self.n_neurons}

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """Returns a model of the shape that `rebuild_settings` described, to load a state into."""
        return cls(**settings)

    @property
    def normalizer(self) -> Estimate | None:
        """log Z in nats, or None if the model was not normalized after its last change."""
        if self._normalizer is None or not self._normalizer[0].matches(self):
            return None
        return self._normalizer[1]

    @normalizer.setter
    def normalizer(self, log_z: Estimate | None) -> None:
        self._normalizer = None if log_z is None else (Snapshot(self), Estimate(*log_z))

    def get_extra_state(self) -> Tensor:
        """The normalizer, so that it travels in `state_dict`: checksum or −1, log Z, its error,
        and the energies of the probe patterns.
        """
        state = np.r_[-1.0, np.zeros(2 + Snapshot.size(self.n_neurons))]
        if self._normalizer is not None and self.normalizer is not None:
            snapshot, log_z = self._normalizer
            state[:] = np.r_[snapshot.checksum, log_z, snapshot.energies]
        return torch.from_numpy(state)

    def set_extra_state(self, state: Tensor) -> None:
        checksum, value, stderr, *energies = state.tolist()
        snapshot = Snapshot.stored(self.n_neurons, int(checksum), energies)
        self._normalizer = None if checksum < 0 else (snapshot, Estimate(value, stderr))

    def __setstate__(self, state: dict[str, Any]) -> None:
        normalizer = state.get("_normalizer")
        if normalizer and isinstance(normalizer[0], int):  # pickled with a checksum alone
            snapshot = Snapshot.stored(state["n_neurons"], normalizer[0], [])
            state = state | {"_normalizer": (snapshot, normalizer[1])}
        super().__setstate__(state)


class Gated(nn.Module):
    """A model made of one energy for each of `classes`, which learns from that class alone."""

    n_neurons: int
    classes: tuple[int | float | str, ...]
    circuits: Sequence[Energy]
    unit_ids: tuple[int | str, ...] | None
    bin_size: float | None


def log_z(model: Energy, fingerprint: Fingerprint | None = None) -> Estimate:
    """The model's normalizer, which must be current."""
    kept = model._normalizer  # noqa: SLF001 (of the class above)
    if kept is None or not kept[0].matches(model, fingerprint):
        why = "is not normalized" if kept is None else "changed since it was normalized"
        message = f"The model {why}. Call rp.normalize(model) first."
        raise NotNormalizedError(message, changed=kept is not None)
    return kept[1]


def read_readout(model: Energy) -> np.ndarray:
    """A copy of the readout as `float64 [features]`."""
    weights = model.readout.weight.detach().cpu().to(torch.float64, copy=True).numpy()
    if not np.isfinite(weights).all():
        raise ValueError(
            "The readout holds NaN or infinite weights. Train it again with a smaller step."
        )
    return weights


@torch.no_grad()
def write_readout(model: Energy, weights: np.ndarray) -> None:
    model.readout.weight.copy_(torch.from_numpy(weights).to(model.readout.weight.dtype))
