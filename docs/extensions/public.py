"""The public names, as the packages' `__all__` give them."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from types import ModuleType

import rp_torch


def public_names(module: ModuleType = rp_torch, prefix: str = "rp") -> dict[str, object]:
    """Every public name as a user writes it, with its value. The shortest names come first."""
    listed = dir(module) if module is rp_torch else getattr(module, "__all__", [])
    values = {f"{prefix}.{name}": getattr(module, name) for name in listed if name[0] != "_"}
    names = {name: value for name, value in values.items() if not inspect.ismodule(value)}
    for name, value in values.items():
        if inspect.ismodule(value):
            names |= public_names(value, name)
    return names


def first_names() -> dict[str, object]:
    """`public_names` with each value under its first name alone."""
    first: dict[int, tuple[str, object]] = {}
    for name, value in public_names().items():
        first.setdefault(id(value), (name, value))
    return dict(first.values())


def members(cls: type, public: set[type]) -> Iterator[tuple[str, object]]:
    """The methods and properties that `cls` adds to its `public` bases, where each is documented.

    Hooks that torch or Lightning call are left out, as is what says `:meta private:`.
    """
    ours = [base for base in cls.__mro__ if base.__module__.startswith("rp_torch")]
    hooks = {name for base in cls.__mro__ if base not in ours for name in vars(base)}
    known = {base for parent in cls.__mro__[1:] if parent in public for base in parent.__mro__}
    for name in dict.fromkeys(name for base in ours for name in vars(base)):
        if name[0] == "_" or name in hooks - {"forward", "step"}:
            continue
        versions = [(base, vars(base)[name]) for base in ours if name in vars(base)]
        owner, value = next((pair for pair in versions if pair[1].__doc__), versions[0])
        is_member = inspect.isroutine(value) or isinstance(value, property | cached_property)
        if is_member and owner not in known and ":meta private:" not in (value.__doc__ or ""):
            yield name, value
