"""The contract that every model meets."""

import itertools
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory
from rp_torch.data import check_patterns
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.nn import Readout


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 where the value is exact."""

    value: float
    stderr: float


class EnergyModel(nn.Module):
    """A distribution over 0/1 patterns: p(x) = exp(−energy(x)) / Z.

    A subclass passes `n_features` and defines `features`; its energy is then `readout · features`.
    Or it defines `forward`, the energy itself. Either is enough to sample, fit and normalize it.

    Attributes:
        n_neurons: the width of a pattern.
        readout: the layer whose `weight` is λ, `[features]`, if there are features.
        unit_ids: the neurons' names in the raster that the model was fitted to, or None.
        bin_size: that raster's bin size in seconds, or None.
    """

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
        self._normalizer: tuple[int, Estimate] | None = None
        self._form: tuple[int, Form | None] | None = None

    def features(self, x: Any) -> Tensor:
        """The features, each 0 or 1: `[..., neurons]` → `[..., features]`."""
        raise NotImplementedError(f"{type(self).__name__} defines no features.")

    def forward(self, x: Any) -> Tensor:
        """The energy in nats: `[..., neurons]` → `[...]`."""
        return self.readout(self.features(self._input(x)))

    def log_prob(self, x: Any) -> Tensor:
        """log p(x) in nats: `[..., neurons]` → `[...]`.

        Raises `RuntimeError` unless the model was normalized after its last change. No gradient
        reaches the parameters, since it would miss that of log Z: train with `rp.losses`.
        """
        log_z = self._log_z().value
        if isinstance(x, Tensor) and x.requires_grad:
            fixed = {name: value.detach() for name, value in self.named_parameters()}
            return -torch.func.functional_call(self, fixed, (x,)) - log_z
        patterns = check_patterns(x, self.n_neurons)
        energies = self._energies(patterns.reshape(-1, self.n_neurons))
        return torch.from_numpy(-energies - log_z).reshape(patterns.shape[:-1]).to(self._like())

    def surprise(self, x: Any) -> Tensor:
        """−log p(x) in nats: `[..., neurons]` → `[...]`."""
        return -self.log_prob(x)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Draw `n` nearly independent patterns, `uint8 [n, neurons]`.

        Burn-in and thinning follow the measured autocorrelation; chains that do not mix warn.
        """
        from rp_torch.sampling import Gibbs  # samplers are written against this class

        return Gibbs(self, min(max(check_count("n", n) // 16, 256), 1024), seed=seed).draw(n)

    @property
    def normalizer(self) -> Estimate | None:
        """log Z in nats, or None if the model was not normalized after its last change."""
        if self._normalizer is None or self._normalizer[0] != self._fingerprint():
            return None
        return self._normalizer[1]

    @normalizer.setter
    def normalizer(self, log_z: Estimate | None) -> None:
        self._normalizer = None if log_z is None else (self._fingerprint(), Estimate(*log_z))

    # What follows is the package's side of the contract. Built-in models override up to `_rebuild`.

    def _lower(self) -> Form | None:
        """The features in compiled form, if they have one."""
        return None

    def _closed_form(self) -> Estimate | None:
        """log Z, for a model that knows it without summing over patterns."""
        return None

    def _own_chains(
        self, patterns: Tensor, rng: np.random.Generator, free: np.ndarray, metropolis: bool
    ) -> Any:
        """A `sampling.engines.Engine`, for a model with no compiled form but kernels of its own."""
        return None

    def _groups(self) -> list[tuple[str, int]]:
        """The kind and size of each run of features. A kind has its own regularization."""
        return [("features", self.n_features)] if self.n_features else []

    def _settings(self) -> dict[str, Any]:
        """Plain arguments from which `_rebuild` makes a model that takes this one's state."""
        return {"n_neurons": self.n_neurons}

    @classmethod
    def _rebuild(cls, settings: dict[str, Any]) -> "EnergyModel":
        return cls(**settings)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A subclass that changes the energy must not inherit shortcuts that compute the old one.
        super().__init_subclass__(**kwargs)
        if {"features", "forward"} & vars(cls).keys():
            for name in {"_lower", "_closed_form", "_own_chains", "_energies", "sample"} - vars(
                cls
            ).keys():
                setattr(cls, name, getattr(EnergyModel, name))

    def _compiled(self) -> Form | None:
        """The current compiled form, or None where the torch path must serve."""
        if self._like().device.type != "cpu":
            return None
        fingerprint = _checksum(self.named_buffers())
        if self._form is None or self._form[0] != fingerprint:
            self._form = fingerprint, self._lower()
        return self._form[1]

    def _is_linear(self) -> bool:
        """Whether the energy is `readout · features`, with nothing else to learn."""
        owner = next(cls for cls in type(self).__mro__ if "forward" in vars(cls))
        is_ours = owner is EnergyModel or vars(owner)["_lower"] is not EnergyModel._lower
        learned = [name for name, value in self.named_parameters() if value.requires_grad]
        return is_ours and self.n_features is not None and learned in ([], ["readout.weight"])

    def _weights(self) -> np.ndarray:
        """A copy of the readout as `float64 [features]`."""
        weights = self.readout.weight.detach().to("cpu", torch.float64, copy=True).numpy()
        if not np.isfinite(weights).all():
            raise ValueError(
                "The readout holds NaN or infinite weights. Train it again with a smaller step."
            )
        return weights

    def _set_weights(self, weights: np.ndarray) -> None:
        with torch.no_grad():
            self.readout.weight.copy_(torch.from_numpy(weights))

    def _energies(self, patterns: Tensor) -> np.ndarray:
        """Energies `float64 [patterns]` of checked patterns `[patterns, neurons]`, streamed."""
        if form := self._compiled():
            weights = self._weights()
            chunks = (_as_bytes(chunk) for chunk in patterns.split(2**15))
            return np.concatenate([form.energy(bits.pack(c), weights)[: len(c)] for c in chunks])
        with torch.no_grad():
            energies = torch.cat([self(chunk).cpu().double() for chunk in self._batches(patterns)])
        if energies.shape != patterns.shape[:1] or energies.isnan().any():
            raise ValueError(
                f"Expected {type(self).__name__} to give one number for each of {len(patterns)} "
                f"patterns, got NaN or shape {tuple(energies.shape)}. Check its forward."
            )
        return energies.numpy()

    def _feature_bits(self, patterns: Tensor) -> np.ndarray:
        """Packed features `[blocks, features]` of checked patterns; padding rows are zero."""
        if form := self._compiled():
            packed = form.features(bits.pack(_as_bytes(patterns)))
            packed[-1] &= bits.first_rows(len(patterns))[-1]
            return packed
        parts = []
        with torch.no_grad():
            for chunk in self._batches(patterns):
                features = self.features(chunk)
                if not ((features == 0) | (features == 1)).all():
                    raise ValueError(
                        f"The features of {type(self).__name__} must each be 0 or 1. For another "
                        "kind of energy, define forward instead."
                    )
                parts.append(bits.pack(_as_bytes(features)))
        return np.concatenate(parts)

    def _feature_counts(self, patterns: Tensor) -> np.ndarray:
        """In how many of the checked patterns each feature is on, streamed."""
        size = 64 * max(2, 2**20 // (self.n_features or 1))
        return np.sum([bits.count(self._feature_bits(chunk)) for chunk in patterns.split(size)], 0)

    def _batches(self, patterns: Tensor) -> Iterable[Tensor]:
        size = 64 * max(1, min(64, 2**17 // (self.n_features or 1)))
        return (chunk.to(self._like()) for chunk in patterns.split(size))

    def _input(self, x: Any) -> Tensor:
        """Checked patterns in the model's dtype and on its device."""
        return check_patterns(x, self.n_neurons).to(self._like())

    def _like(self) -> Tensor:
        """A tensor with the model's floating-point dtype and its device."""
        tensors = itertools.chain(self.parameters(), self.buffers())
        return next((t for t in tensors if t.is_floating_point()), torch.empty(0))

    def _log_z(self) -> Estimate:
        if (log_z := self.normalizer) is None:
            why = (
                "is not normalized"
                if self._normalizer is None
                else "changed since it was normalized"
            )
            raise RuntimeError(f"The model {why}. Call rp.normalize(model) first.")
        return log_z

    def _fingerprint(self) -> int:
        return _checksum(itertools.chain(self.named_parameters(), self.named_buffers()))

    def get_extra_state(self) -> Tensor:
        """The normalizer, so that it travels in `state_dict`: fingerprint or −1, log Z, error."""
        log_z = self.normalizer
        values = (-1, 0, 0) if log_z is None else (self._fingerprint(), *log_z)
        return torch.tensor(values, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        fingerprint, value, stderr = state.tolist()
        self._normalizer = None if fingerprint < 0 else (int(fingerprint), Estimate(value, stderr))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_form": None}


def _as_bytes(x: Tensor) -> np.ndarray:
    return x.detach().to("cpu", torch.uint8).numpy()


def _checksum(tensors: Iterable[tuple[str, Tensor]]) -> int:
    """A hash of the values, so it sees writes through `.data` and survives `.double()`."""
    checksum = 0
    for _, tensor in sorted(tensors, key=lambda named: named[0]):
        values = tensor.detach().float() if tensor.is_floating_point() else tensor
        checksum = zlib.crc32(values.contiguous().numpy(force=True).data, checksum)
    return checksum
