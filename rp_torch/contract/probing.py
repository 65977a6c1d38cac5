"""Calling a model's `forward` in eval mode, and on fixed probe patterns."""

import copy
import functools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.contract.hooks import Verdicts, watch_hooks
from rp_torch.contract.structure import (
    Fingerprint,
    has_hooks,
    has_own_layers,
    is_overridden,
    is_stock,
    is_traced,
)
from rp_torch.nn.arrays import full_precision

M = TypeVar("M", bound=nn.Module)

QUICK = 16
"""How many of the probes are evaluated at each use of a model that runs a user's code."""

_CHECKED: ContextVar[object] = ContextVar("checked", default=...)


def like(model: nn.Module) -> Tensor:
    """A tensor with the model's floating-point dtype and its device."""
    layers = [model]
    for kind in ("_parameters", "_buffers"):
        for layer in layers:  # which grows as it goes; `model.parameters()` takes ten times longer
            for tensor in vars(layer)[kind].values():
                if tensor is not None and tensor.is_floating_point():
                    return tensor
            if kind == "_parameters":
                layers += filter(lambda child: child is not None, vars(layer)["_modules"].values())
    return torch.empty(0)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without autocast or TF32. Every layer's own mode is put back afterwards."""
    layers = list(model.modules())
    training = [layer for layer in layers if layer.training]
    if torch.compiler.is_compiling() and is_stock(model):
        training = []
    plain, was_training = all(type(m).train is nn.Module.train for m in layers), model.training
    with full_precision(like(model)):
        try:
            if training and not plain:
                model.eval()
            for layer in training:
                object.__setattr__(layer, "training", False)
            yield
        finally:
            if training and not plain:
                model.train(was_training)
            for layer in layers if training else ():
                object.__setattr__(layer, "training", layer in training)


@contextmanager
def already_checked(x: Tensor) -> Iterator[None]:
    """Skip the 0/1 check of this tensor, since reading its values would wait for the device."""
    token = _CHECKED.set(x)
    try:
        yield
    finally:
        _CHECKED.reset(token)


def is_checked(x: object) -> bool:
    return not is_traced() and x is _CHECKED.get()


def batches(model: nn.Module, patterns: Tensor) -> Iterator[Tensor]:
    """`patterns` as the model's input, in pieces whose features take little memory."""
    size = 64 * max(1, min(64, 2**17 // (getattr(model, "n_features", None) or 1)))
    reference = like(model)
    return (x.to(reference) for x in (patterns.split(size) if len(patterns) > size else [patterns]))


@torch.no_grad()
def forward_energies(model: nn.Module, patterns: Tensor) -> np.ndarray:
    """`model(patterns)` in eval mode, as `float64 [patterns]`."""
    with evaluating(model):
        parts = []
        for chunk in batches(model, patterns):
            with already_checked(chunk):
                parts.append(model(chunk).cpu().double())
    if parts[0].ndim != 1 or sum(map(len, parts)) != len(patterns):
        raise ValueError(
            f"Expected {type(model).__name__} to give one number for each of {len(patterns)} "
            f"patterns, got NaN or shape {tuple(parts[0].shape)}. Check its forward."
        )
    return np.concatenate([part.numpy() for part in parts])


def probes(n_neurons: int, most: int | None = None) -> Tensor:
    """Patterns `uint8 [probes, neurons]` at every level of activity; up to 10 neurons, all.

    Their energies are stored in model files, so they must never change.
    """
    return torch.from_numpy(_probes(n_neurons)[:most].copy())


@functools.lru_cache(8)
def _probes(n: int) -> np.ndarray:
    size = Snapshot.size(n)
    if size == 2**n:
        codes = np.arange(size) * 181 % size  # an odd step visits every code, in a mixed order
        return (codes[:, None] >> np.arange(n) & 1).astype(np.uint8)
    noise = np.arange(1, size * n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:  # SplitMix64
        noise = (noise ^ noise >> np.uint64(shift)) * np.uint64(factor)
    halvings = np.arange(size, dtype=np.uint64)[:, None] % np.uint64(n.bit_length()) + np.uint64(1)
    patterns = noise.reshape(size, n) >> (np.uint64(64) - halvings) == 0
    patterns[QUICK - 2], patterns[QUICK - 1] = False, True
    return patterns.astype(np.uint8)


def acting_hooks(model: nn.Module) -> Verdicts:
    """The hooks that do more than look, as they behave now."""
    if not has_hooks(model) or like(model).is_meta:
        return {}
    with torch.inference_mode(False), torch.no_grad(), evaluating(model):
        x = probes(cast(int, model.n_neurons), QUICK).to(like(model))
        with already_checked(x):
            return watch_hooks(model, x)


def is_as_declared(model: nn.Module, declaration: str) -> bool:
    """Whether no layer, hook or subclass changed the energy that method `declaration` describes."""
    overridden = any(is_overridden(layer, declaration) for layer in model.modules())
    return not overridden and has_own_layers(model) and not acting_hooks(model)


def agree(ours: np.ndarray, theirs: np.ndarray, dtype: torch.dtype) -> bool:
    """Whether two lists of energies differ by no more than rounding in `dtype` explains."""
    if np.array_equal(ours, theirs):
        return True
    slack = max(2e-5, 4 * torch.finfo(dtype).eps)
    spread = np.abs(ours[np.isfinite(ours)]).max(initial=0)
    return np.allclose(ours, theirs, slack, slack * (1 + spread / 4), equal_nan=True)


def with_random_readout(model: M) -> M:
    """A shallow copy. The model's own readout may be all zeros, which would hide any fault."""
    readout, stand_in = copy.copy(model.get_submodule("readout")), copy.copy(model)
    weight = model.get_parameter("readout.weight")
    values = torch.from_numpy(np.random.default_rng(0).normal(size=len(weight)))
    vars(readout)["_parameters"] = {
        "weight": nn.Parameter(values.to(weight.dtype).to(weight.device))
    }
    vars(stand_in)["_modules"] = dict(model.named_children()) | {"readout": readout}
    return stand_in


class Snapshot:
    """What a model was: the checksum of its tensors, and its energies on the probes."""

    _checked: tuple[Hashable, bool] | None = None  # the structure last seen, and if it is all ours
    _hooks: Verdicts | None = None  # those that acted; a file does not say

    def __init__(self, model: Any) -> None:
        code, self.checksum, _ = Fingerprint.of(model)
        self.energies = forward_energies(model, probes(model.n_neurons))
        self.quick_probes = probes(model.n_neurons, QUICK)
        self._checked, self._hooks = (code, is_stock(model)), acting_hooks(model)

    @classmethod
    def stored(cls, n_neurons: int, checksum: int, energies: Sequence[float]) -> Self:
        """From a file. Model format 1 has no energies."""
        snapshot = cls.__new__(cls)
        snapshot.checksum, snapshot.energies = checksum, np.array(energies)
        snapshot.quick_probes = probes(n_neurons, QUICK)
        return snapshot

    @staticmethod
    def size(n_neurons: int) -> int:
        """The number of probes."""
        return 2 ** min(n_neurons, 10) if n_neurons <= 256 else 128

    def matches(self, model: Any, fingerprint: Fingerprint | None = None) -> bool:
        """Whether `model` is still that distribution. For an unchanged built-in, this is quick."""
        now, checksum, _ = fingerprint or Fingerprint.of(model)
        if checksum != self.checksum:
            return False
        known = self._checked is not None and self._checked[0] == now
        if known and self._checked and self._checked[1]:
            return True
        hooks = acting_hooks(model)
        if self._hooks is not None and hooks != self._hooks:
            if self.size(model.n_neurons) < 2**model.n_neurons:  # it may act on any other pattern
                return False
            known = False
        energies = forward_energies(model, self.quick_probes if known else probes(model.n_neurons))
        if not len(self.energies):  # then log Z is that of the model as its class declares it
            declares = any(
                base.__module__.startswith("rp_torch.models.") and "compiled_form" in vars(base)
                for base in type(model).__mro__
            )
            if declares and (hooks or not has_own_layers(model)):
                return False
            self.energies = energies
        if not agree(self.energies[: len(energies)], energies, like(model).dtype):
            return False
        if not known:
            self._checked, self._hooks = (now, is_stock(model)), hooks
        return True

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_checked": None}
