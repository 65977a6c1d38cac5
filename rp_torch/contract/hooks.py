"""Telling forward hooks that only look from those that may change the energy.

Equal energies on probe patterns prove nothing, since a hook may act on one rare pattern. So the
hooks are watched while they run. One that changes something shows it on any pattern, by returning a
value, writing to a tensor (even through an empty mask), or leaving a tensor that `forward` then
reads. The exception is a hook that reads a value into Python and then branches, which may hide any
of these, and is therefore not trusted either.
"""

import dis
import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from types import CodeType, FrameType
from typing import Literal, cast

import numpy as np
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rp_torch.contract.structure import hook_tables

Verdicts = dict[tuple[str, int], Literal["acts", "may act"]]
"""For each hook that does more than look, by its layer's name ("" if it is global) and its id."""

# Reading these tells a hook nothing about the pattern.
_FACTS = {"dtype", "device", "ndim", "dim", "requires_grad", "is_floating_point", "register_hook"}
# The branches in these packages are taken to be harmless.
_TRUSTED = {"torch", "numpy", "tensorboard", "google", "lightning", *sys.stdlib_module_names}


def watch_hooks(model: nn.Module, x: Tensor) -> Verdicts:
    """Call `model(x)` and judge its hooks. Inference mode must be off, as it counts no writes."""
    watcher = _Watcher([*model.parameters(), *model.buffers()])
    layers = reversed(list(model.named_modules()))  # so that global hooks get the model's name
    tables = {id(table): (name, table) for name, layer in layers for table in hook_tables(layer)}
    with ExitStack() as restore:
        for name, table in tables.values():
            restore.callback(_put_back, table, dict(table))
            table.update({k: functools.partial(watcher.run, (name, k), table[k]) for k in table})
        with watcher:
            model(x)
    return watcher.verdicts


class _Watcher(TorchFunctionMode):
    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self.verdicts: Verdicts = {}
        self._watched = tensors
        self._made: dict[int, tuple[Tensor, tuple[str, int]]] = {}  # by a hook, and by which
        self._running: tuple[str, int] | None = None
        self._has_read = False

    def run(self, key: tuple[str, int], hook: Callable[..., object], *args: object) -> object:
        self._watched += _tensors(args)
        before, tracer = self._writes(), sys.gettrace()
        self._running, self._has_read = key, False
        sys.settrace(self._on_call)
        try:
            answer = hook(*args)
        except ValueError:  # as from a write to a read-only array; if not, it will be raised again
            self.verdicts[key] = "acts"
            return None
        finally:
            sys.settrace(tracer)
            self._running = None
        if (answer is not None and answer is not args[-1]) or self._writes() != before:
            self.verdicts[key] = "acts"
        return answer

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        given = {id(tensor) for tensor in _tensors((args, kwargs))}
        if self._running is None:
            self.verdicts |= {self._made[i][1]: "acts" for i in given & self._made.keys()}
            return func(*args, **kwargs or {})
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = func.__self__.__name__  # type: ignore[attr-defined]
        elif name == "__set__":
            self.verdicts[self._running] = "acts"
        # Writes through `.data` and through NumPy are not counted, so close those two ways.
        try:
            result = args[0].detach() if name == "data" else func(*args, **kwargs or {})
        except Exception:  # the hook may catch it, and go on otherwise for another pattern
            self.verdicts.setdefault(self._running, "may act")
            raise
        if isinstance(result, np.ndarray) and not result.flags.owndata:
            result.flags.writeable = False
        self._made |= {id(t): (t, self._running) for t in _tensors(result) if id(t) not in given}
        if not isinstance(result, Tensor) and name not in _FACTS:
            self._has_read, frame = True, cast(FrameType | None, sys._getframe(1))  # noqa: SLF001
            while frame and frame.f_code is not _Watcher.run.__code__:
                self._on_call(frame)
                frame = frame.f_back
        return result

    def _on_call(self, frame: FrameType, *_: object) -> None:
        """Doubt a hook that has read a value, if this frame of it has a branch still to come."""
        module = frame.f_globals.get("__name__", "")
        if not self._has_read or module == __name__ or module.partition(".")[0] in _TRUSTED:
            return
        if self._running and _last_branch(frame.f_code) >= max(frame.f_lasti, 0):
            self.verdicts.setdefault(self._running, "may act")

    def _writes(self) -> list[object]:
        return [t.is_inference() or t._version for t in self._watched]  # noqa: SLF001 (autograd's count)


@functools.lru_cache(256)
def _last_branch(code: CodeType) -> int:
    """The offset of the last branch or loop, or −1. One that leads to `raise` does not count."""
    words = "JUMP", "RAISE", "RETURN"
    turns = [op for op in dis.get_instructions(code) if any(word in op.opname for word in words)]
    branches = (
        op.offset
        for op, after in itertools.pairwise([*turns, turns[-1]])
        if ("JUMP" in op.opname and op.opname != "JUMP_FORWARD")
        and not ("IF" in op.opname and "RAISE" in after.opname)
    )
    return max(branches, default=-1)


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)


def _put_back(table: dict[int, Callable], hooks: dict[int, Callable]) -> None:
    table.update({key: hook for key, hook in hooks.items() if key in table})  # one may have left
