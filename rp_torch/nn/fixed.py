"""Buffers that hold a wiring."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor, nn

from rp_torch.nn.arrays import is_transformed

_SENTINEL = "_witness"  # the buffer's name in pickled modules


class FixedBuffers(nn.Module):
    """A module whose wiring survives weight averaging and the meta device.

    Tools that average buffers do so in floating point, so the mean of two equal indices may come
    back one too low, and a weight on the other side of its threshold. The module keeps a copy, and
    undoes such rounding when a buffer is next read. To tell averaging from a deliberate edit, it
    registers an empty sentinel buffer: a tool that loops over all buffers writes to that one too,
    whereas an edit of the wiring does not.
    """

    _exact: Mapping[str, Tensor] = MappingProxyType({})
    _writes: Mapping[str, tuple[int, int]] = MappingProxyType({})

    def _fix(self, **values: Tensor) -> None:
        """Register or replace buffers, from tensors on the CPU."""
        if _SENTINEL not in self._buffers:
            self.register_buffer(_SENTINEL, torch.zeros(0, dtype=torch.int64), persistent=False)
        for name, value in values.items():
            old = self._buffers.get(name)
            moved = value.to(torch.get_default_device()) if old is None else value.to(old)
            self.register_buffer(name, moved)
        self._exact = {**self._exact, **{name: value.clone() for name, value in values.items()}}
        self._writes = self._count_writes()

    def __getattr__(self, name: str) -> Any:
        value: Any = super().__getattr__(name)
        if name not in self._exact or name not in self._buffers:  # parametrizing moves a buffer
            return value
        if torch.compiler.is_compiling():  # a compiled graph cannot count writes
            exact = self._exact[name].to(value)
            if exact.shape != value.shape:
                return value
            return torch.where(_is_rounded(value, exact), exact, value)
        self._settle()
        return value

    def _count_writes(self) -> dict[str, tuple[int, int]]:
        return {
            name: (id(value), 0 if value.is_inference() else value._version)  # noqa: SLF001 (autograd's count of writes)
            for name, value in self._buffers.items()
            if value is not None
        }

    def _settle(self, always: bool = False) -> None:
        """Undo a tool's rounding, and take note of every other change."""
        if not self._exact or ((writes := self._count_writes()) == self._writes and not always):
            return
        if is_transformed():
            return
        (was, before), (sentinel, after) = self._writes[_SENTINEL], writes[_SENTINEL]
        exact = dict(self._exact)
        for name, kept in exact.items():
            if (value := self._buffers.get(name)) is None or value.is_meta:
                continue
            same_shape, now = value.shape == kept.shape, value.detach().cpu()
            if sentinel == was and after != before and same_shape and _is_rounded(now, kept):
                value.data.copy_(kept)
            else:
                exact[name] = now.clone()
        self._exact, self._writes = exact, self._count_writes()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._settle()
        own = self.named_buffers(recurse=False)
        empty = [name for name, value in own if value.is_meta and name in self._exact]
        super()._apply(fn, recurse)
        for name in empty:  # `to_empty` gave it memory
            self._buffers[name] = self._exact[name].to(self._buffers[name], copy=True)
        self._settle()
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: object) -> None:
        for name, exact in self._exact.items():  # in a mean of states, indices come as floats
            if torch.is_tensor(value := state.get(prefix + name)) and not exact.is_floating_point():
                state[prefix + name] = value.round().to(exact.dtype)
        self._check_stored({name: state.get(prefix + name) for name in self._buffers})
        super()._load_from_state_dict(state, prefix, *args)
        for value in self.buffers(recurse=False) if self._exact else ():
            if getattr(self, _SENTINEL).is_meta and not value.is_meta:  # `assign=True` skips it
                self._buffers[_SENTINEL] = value.new_zeros(0, dtype=torch.int64)

    def _check_stored(self, buffers: dict[str, Tensor | None]) -> None:
        """Refuse, or make room for, the buffers about to be loaded. A missing one is None."""

    def _save_to_state_dict(self, *args: object, **kwargs: object) -> None:
        self._settle()
        super()._save_to_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        self._settle(always=True)
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._writes = self._count_writes()


def _is_rounded(value: Tensor, exact: Tensor) -> Tensor:
    truncation = 0 if value.is_floating_point() else 1
    return ((value - exact).abs() <= truncation + 2e-3 * exact.abs()).all()
