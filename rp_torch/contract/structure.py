"""Whether a model still runs the code that it was written with.

A declaration describes one class's `forward` and its layers. A swapped layer or an override may
change a single pattern, which no probe would find, so each of them voids it. Hooks are judged in
`hooks.py`.
"""

import zlib
from collections.abc import Callable, Hashable
from itertools import chain
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import nn
from torch.nn.modules import module as torch_module
from torch.nn.utils.parametrize import is_parametrized

from rp_torch.nn.arrays import is_transformed

_ENERGY = frozenset({"forward", "features", "as_input", "__call__"})
_OURS = ("rp_torch.models.", "rp_torch.nn.")


class RemembersLayers(nn.Module):
    """Notes the class of each layer when it is first set, so that a swap can be seen."""

    def __setattr__(self, name: str, value: object) -> None:
        if isinstance(value, nn.Module):
            first = {path: type(layer) for path, layer in value.named_modules(prefix=name)}
            vars(self)["_layer_types"] = first | vars(self).get("_layer_types", {})
        super().__setattr__(name, value)  # type: ignore[arg-type]


def is_traced() -> bool:
    """Whether torch.compile, torch.export or torch.func is at work, so that values are unknown."""
    return torch.compiler.is_compiling() or is_transformed()


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this one module runs anything but its class's code."""
    return any(hook_tables(module)) or _is_patched(module)


def is_stock(model: nn.Module) -> bool:
    """Whether it runs our code alone, whose result depends on nothing but its tensors."""
    return all(
        (type(layer).__module__.startswith(_OURS) or type(layer) is nn.ModuleList)
        and not is_hooked(layer)
        for layer in model.modules()
    )


def is_untouched(model: nn.Module) -> bool:
    """Whether no layer was hooked, or swapped for one of another class."""
    return not has_hooks(model) and has_own_layers(model)


def has_hooks(model: nn.Module) -> bool:
    return any(any(hook_tables(layer)) for layer in model.modules())


def has_own_layers(model: nn.Module) -> bool:
    """Whether no layer was patched, parametrized, or swapped for one of another class."""
    for module in model.modules():
        first = vars(module).get("_layer_types", {})
        layers = module.named_modules() if first else ()
        if _is_patched(module) or any(first.get(p, type(m)) is not type(m) for p, m in layers):
            return False
    return True


def is_overridden(module: nn.Module, declaration: str) -> bool:
    """Whether this one module's energy was defined anew after its method `declaration`."""
    for holder in (module, *type(module).__mro__) if hasattr(module, declaration) else ():
        if declaration in vars(holder):
            break
        if _ENERGY & vars(holder).keys():
            return True
    return False


class Fingerprint(NamedTuple):
    """A model's code and the values in its tensors. It is taken at every call, so it is quick."""

    structure: Hashable  # changes whenever the code that `model(x)` runs may have
    checksum: int  # of all values, so it sees writes through `.data` and survives `.double()`
    wiring: Hashable  # changes with any tensor but the readout

    @classmethod
    def of(cls, model: nn.Module) -> Self:
        code, named = [], {}
        for prefix, layer in model.named_modules():
            own, kind = vars(layer), type(layer)
            methods = (
                own.get(name) or getattr(kind, name, None) for name in ("forward", "features")
            )
            code.append((kind, tuple(chain(*hook_tables(layer))), *map(id, methods)))
            if buffers := own["_buffers"]:
                getattr(
                    layer, next(iter(buffers))
                )  # reading one makes `FixedBuffers` undo any rounding
            for name, tensor in (*own["_parameters"].items(), *buffers.items()):
                if tensor is not None and tensor.numel() and id(tensor) not in named:
                    named[id(tensor)] = f"{prefix}.{name}" if prefix else name, tensor
        checksum, wiring, past_readout = 0, [], False
        for name, tensor in sorted(named.values(), key=lambda item: item[0]):
            if tensor.dtype != torch.float32 and tensor.is_floating_point():
                tensor = tensor.detach().float()
            values = np.ascontiguousarray(tensor.numpy(force=True)).data
            checksum = zlib.crc32(values, checksum)
            past_readout |= name == "readout.weight"
            if name != "readout.weight":
                wiring.append(zlib.crc32(values) if past_readout else checksum)
        return cls(tuple(code), checksum, (*wiring, *named))


def hook_tables(module: nn.Module) -> tuple[dict[int, Callable], ...]:
    """The forward hooks that a call of this one module runs, by their ids."""
    own, shared = vars(module), vars(torch_module)  # torch has no public list of hooks
    return (
        own["_forward_pre_hooks"],
        own["_forward_hooks"],
        shared["_global_forward_pre_hooks"],
        shared["_global_forward_hooks"],
    )


def _is_patched(module: nn.Module) -> bool:
    return bool(_ENERGY & vars(module).keys()) or is_parametrized(module)
