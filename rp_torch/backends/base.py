"""The backend that needs nothing but `forward`. It is the reference for the others."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized
from torch.utils.checkpoint import checkpoint

from rp_torch.backends.chains import Chains, Engine
from rp_torch.backends.torch_engines import ForwardEngine
from rp_torch.contract import CompiledForm, Energy, evaluating, like
from rp_torch.contract.probing import (
    QUICK,
    acting_hooks,
    agree,
    batches,
    forward_energies,
    is_as_declared,
    probes,
    with_random_readout,
)
from rp_torch.contract.structure import is_overridden, is_traced
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.nn import Readout
from rp_torch.nn.arrays import is_binary, widened


class Backend:
    """Evaluates a model in eval mode, on patterns `[patterns, neurons]` that are already checked.

    Attributes:
        form: the model's compiled form, if it declares one that agrees with its `forward`.
        compiled: whether the compiled kernels compute that form, and not torch.
    """

    def __init__(
        self, model: Energy, form: CompiledForm | None = None, compiled: bool = False
    ) -> None:
        self.model, self.form, self.compiled = model, form, compiled

    @property
    def name(self) -> str:
        return "compiled" if self.compiled else "torch"

    def same_as(self, other: "Backend") -> bool:
        """Whether chains started on this backend can continue on `other` as they are."""
        return other.form is self.form and other.compiled == self.compiled

    @cached_property
    def linear(self) -> bool:
        """Whether the energy is `readout · features` of 0s and 1s, with nothing else to learn."""
        learned = [name for name, value in self.model.named_parameters() if value.requires_grad]
        return learned in ([], ["readout.weight"]) and self._is_linear()

    def _is_linear(self) -> bool:
        if self.form is not None:
            return isinstance(self.form, Form)  # sigmoids and mixtures have no 0/1 features
        model = self.model
        if like(model).is_meta:  # nothing can be probed yet
            return bool(model.n_features)
        if not model.n_features or type(model.readout) is not Readout:
            return False
        by_default = type(model).forward is Energy.forward and "forward" not in vars(model)
        if not by_default and is_overridden(model, "compiled_form"):
            return False
        if "weight" not in dict(model.readout.named_parameters()) or is_parametrized(model):
            return False
        acting = {name for (name, _), verdict in acting_hooks(model).items() if verdict == "acts"}
        if acting & {"", "readout"}:  # any other hook is part of the features
            return False
        stand_in, patterns = with_random_readout(model), probes(model.n_neurons, 64)
        with torch.no_grad(), evaluating(model):
            features = torch.cat([model.features(chunk) for chunk in batches(model, patterns)])
            expected = (features.to(like(model)) @ stand_in.readout.weight).cpu().double().numpy()
        same = agree(expected, forward_energies(stand_in, patterns), like(model).dtype)
        return same and is_binary(features)

    def energies(self, patterns: Tensor) -> np.ndarray:
        """`float64 [patterns]`."""
        energies = forward_energies(self.model, patterns)
        if np.isnan(energies).any():
            raise ValueError(
                f"Expected {type(self.model).__name__} to give one number for each of "
                f"{len(patterns)} patterns, got NaN. Check its forward."
            )
        return energies

    def differentiable_energies(self, patterns: Tensor) -> Tensor:
        """`[patterns]` on the model's device, with a gradient. Many patterns take little memory."""

        def energy(x: Tensor) -> Tensor:
            with evaluating(self.model):
                return self.model(x)

        chunks = list(batches(self.model, patterns))
        if len(chunks) <= 4 or is_traced() or not torch.is_grad_enabled():
            return torch.cat([energy(chunk) for chunk in chunks])
        return torch.cat([checkpoint(energy, chunk, use_reentrant=False) for chunk in chunks])

    def weighted_energy(self, patterns: Tensor, mass: np.ndarray) -> Tensor:
        """A scalar whose gradient is that of Σ mass · energy."""
        with evaluating(self.model):
            energies = self.model(patterns.to(like(self.model)))
            return energies @ torch.from_numpy(mass).to(energies.dtype).to(energies.device)

    def feature_bits(self, patterns: Tensor) -> np.ndarray:
        """Packed features `[blocks, features]`; padding rows are zero."""
        parts = []
        with torch.no_grad(), evaluating(self.model):
            for chunk in batches(self.model, patterns):
                features = self.model.features(chunk)
                if not is_binary(features):
                    raise ValueError(
                        f"The features of {type(self.model).__name__} must each be 0 or 1. For "
                        "another kind of energy, define forward instead."
                    )
                parts.append(pack(features))
        return np.concatenate(parts)

    def feature_counts(self, patterns: Tensor) -> np.ndarray:
        """In how many of the patterns each feature is on."""
        size = 64 * max(2, 2**20 // (self.model.n_features or 1))
        return np.sum([bits.count(self.feature_bits(chunk)) for chunk in patterns.split(size)], 0)

    def spike_costs(self, patterns: Tensor) -> Tensor:
        """The energy with each neuron on less that with it off, `[patterns, neurons]`.

        It has a gradient in the parameters.
        """
        return self.flip_costs(patterns, torch.arange(self.model.n_neurons, device="cpu"))

    def flip_costs(self, patterns: Tensor, neurons: Tensor) -> Tensor:
        """`spike_costs` of some neurons, `[patterns, len(neurons)]`, by trying each flip."""
        x = patterns.to(like(self.model))
        neurons = neurons.to(x.device)
        flips = neurons[:, None] == torch.arange(x.shape[1], device=x.device)
        flipped = torch.where(flips, 1 - x[:, None], x[:, None]).flatten(0, 1)
        energies = self.differentiable_energies(flipped).view(len(x), -1)
        return (energies - self.differentiable_energies(x)[:, None]) * (1 - 2 * x[:, neurons])

    def has_closed_form(self, n_rows: int = 1) -> bool:
        """Whether `log_z` gives an answer for so many rows of logits."""
        return self._closed_form is not None

    def log_z(self, logits: Tensor | None = None) -> Tensor | None:
        """The closed form of log Z under `logits [rows, neurons]` (one row of zeros), if any."""
        closed_form = self._closed_form
        if closed_form is None:
            return None
        if logits is None:
            logits = widened(like(self.model).new_zeros(1, self.model.n_neurons))
        with evaluating(self.model):
            return closed_form(logits)

    @cached_property
    def _closed_form(self) -> Callable[[Tensor], Tensor | None] | None:
        model = self.model
        if type(model).closed_form is Energy.closed_form:
            return None
        if is_traced() or not is_as_declared(model, "closed_form"):
            return None
        # Check it against `forward`: under strong enough logits a single pattern makes up all of Z,
        # so the closed form implies that pattern's energy.
        patterns = probes(model.n_neurons, QUICK)
        energies = forward_energies(model, patterns)
        strength = 40 + 2 * np.abs(energies[np.isfinite(energies)]).max(initial=0)
        x = widened(patterns.to(like(model)))
        with torch.no_grad(), evaluating(model):
            log_z = model.closed_form(strength * (2 * x - 1))
        if log_z is None:
            return None
        implied = (strength * x.sum(1) - log_z).numpy(force=True)
        slack = 1e-3 + 8 * torch.finfo(log_z.dtype).eps * strength * model.n_neurons
        return model.closed_form if np.allclose(implied, energies, 1e-4, slack) else None

    def draw(
        self, n: int, rng: np.random.Generator, logits: np.ndarray | None = None
    ) -> Tensor | None:
        """`n` exact, independent draws under `logits [n, neurons]`, if the model allows that."""
        return None

    def chains(
        self, patterns: Tensor, rng: np.random.Generator, metropolis: bool = False
    ) -> Chains:
        """Chains that stay valid while only the readout's values change. See `start_chains`."""
        return Chains(self, patterns, rng, metropolis)

    def engine(self, patterns: Tensor, rng: np.random.Generator) -> Engine:
        return ForwardEngine(self, patterns, rng)


def as_bytes(x: Tensor) -> np.ndarray:
    return x.detach().to(torch.uint8).cpu().numpy()


def pack(x: Tensor) -> np.ndarray:
    return bits.pack(as_bytes(x))
