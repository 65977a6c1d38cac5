"""Asking `forward` itself: in eval mode, and on fixed probe patterns."""

import functools
import itertools
import zlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.contract.structure import is_stock, is_untouched, structure, tensors
from rp_torch.nn.arrays import full_precision

QUICK = 16
"""The first so many probes are tried at each use of a model that runs a user's code."""


def like(model: nn.Module) -> Tensor:
    """A tensor with the model's floating-point dtype and its device."""
    held = itertools.chain(model.parameters(), model.buffers())
    found = next((t for t in held if t.is_floating_point()), None)
    return torch.empty(0) if found is None else found


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without autocast. Every layer's own mode is put back afterwards."""
    modes = [(layer, layer.training) for layer in model.modules()]
    switch = any(mode for _, mode in modes)
    if torch.compiler.is_compiling() and is_stock(model):
        switch = False
    with full_precision(like(model)):
        try:
            if switch:
                model.eval()
            yield
        finally:
            if switch:
                model.train(modes[0][1])
                for layer, mode in modes:
                    if layer.training != mode:
                        layer.training = mode


def batches(model: nn.Module, patterns: Tensor) -> Iterator[Tensor]:
    """`patterns` as the model's input, in pieces whose features take little memory."""
    size = 64 * max(1, min(64, 2**17 // (getattr(model, "n_features", None) or 1)))
    reference = like(model)
    return (chunk.to(reference) for chunk in patterns.split(size))


@torch.no_grad()
def forward_energies(model: nn.Module, patterns: Tensor) -> np.ndarray:
    """`model(patterns)` in eval mode, as `float64 [patterns]`."""
    with evaluating(model):
        parts = [model(chunk).cpu().double() for chunk in batches(model, patterns)]
    if parts[0].ndim != 1 or sum(map(len, parts)) != len(patterns):
        raise ValueError(
            f"Expected {type(model).__name__} to give one number for each of {len(patterns)} "
            f"patterns, got NaN or shape {tuple(parts[0].shape)}. Check its forward."
        )
    return torch.cat(parts).numpy()


def probes(n_neurons: int, most: int | None = None) -> Tensor:
    """Patterns `uint8 [probes, neurons]` at every level of activity; up to 10 neurons, all.

    Their energies are stored in model files, so they must never change.
    """
    return torch.from_numpy(_probes(n_neurons)[:most].copy())


@functools.lru_cache(8)
def _probes(n: int) -> np.ndarray:
    size = Snapshot.size(n)
    if size == 2**n:
        codes = np.arange(size) * 181 % size  # an odd step visits all, and varies the first few
        return (codes[:, None] >> np.arange(n) & 1).astype(np.uint8)
    noise = np.arange(1, size * n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:  # SplitMix64
        noise = (noise ^ noise >> np.uint64(shift)) * np.uint64(factor)
    halvings = np.arange(size, dtype=np.uint64)[:, None] % np.uint64(n.bit_length()) + np.uint64(1)
    patterns = noise.reshape(size, n) >> (np.uint64(64) - halvings) == 0
    patterns[QUICK - 2], patterns[QUICK - 1] = False, True
    return patterns.astype(np.uint8)


def agree(ours: np.ndarray, theirs: np.ndarray, dtype: torch.dtype) -> bool:
    """Whether two lists of energies differ by no more than rounding in `dtype` explains."""
    slack = max(2e-5, 4 * torch.finfo(dtype).eps)
    spread = np.abs(ours[np.isfinite(ours)]).max(initial=0)
    return np.allclose(ours, theirs, slack, slack * (1 + spread / 4), equal_nan=True)


def checksum(named: Mapping[str, Tensor]) -> int:
    """A hash of the values, so it sees writes through `.data` and survives `.double()`."""
    result = 0
    for _, tensor in sorted(named.items()):
        if not tensor.numel():
            continue
        values = tensor.detach().float() if tensor.is_floating_point() else tensor
        result = zlib.crc32(values.contiguous().numpy(force=True).data, result)
    return result


class Snapshot:
    """What a model was: the checksum of its tensors, and its energies on the probes."""

    _checked: tuple[Hashable, bool] | None = None  # the structure last seen, and if it is all ours

    def __init__(self, model: Any) -> None:
        self.checksum = checksum(tensors(model))
        self.energies = forward_energies(model, probes(model.n_neurons))
        self.quick_probes = probes(model.n_neurons, QUICK)
        self._checked = structure(model), is_stock(model)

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

    def matches(self, model: Any) -> bool:
        """Whether `model` is still that distribution. For an unchanged built-in, this is quick."""
        if checksum(tensors(model)) != self.checksum:
            return False
        now = structure(model)
        known = self._checked is not None and self._checked[0] == now
        if known and self._checked and self._checked[1]:
            return True
        energies = forward_energies(model, self.quick_probes if known else probes(model.n_neurons))
        if not len(self.energies):  # then log Z is that of the model as its class declares it
            declares = any(
                base.__module__.startswith("rp_torch.models.") and "compiled_form" in vars(base)
                for base in type(model).__mro__
            )
            if declares and not is_untouched(model):
                return False
            self.energies = energies
        if not agree(self.energies[: len(energies)], energies, like(model).dtype):
            return False
        if not known:
            self._checked = now, is_stock(model)
        return True

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_checked": None}
