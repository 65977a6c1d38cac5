"""Builds api.md from the docstrings: `python docs/build_api.py`."""

import importlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = [
    "rp_torch",
    "rp_torch.data",
    "rp_torch.nn",
    "rp_torch.sampling",
    "rp_torch.normalization",
    "rp_torch.losses",
    "rp_torch.optim",
    "rp_torch.evaluation",
    "rp_torch.report",
    "rp_torch.training",
    "rp_torch.maxent_toolbox",
    "rp_torch.studies.zero_synapses",
    "rp_torch.studies.noise_correlations",
]


def public() -> Iterator[tuple[str, Any]]:
    """Every public name, as a user writes it, and what it stands for."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__.replace('rp_torch', 'rp')}.{name}", value


def members(cls: type) -> Iterator[tuple[str, type, Any]]:
    """The public methods and properties that this package gives a class, and their owners."""
    foreign = [base for base in cls.__mro__ if not base.__module__.startswith("rp_torch")]
    hooks = {name for base in foreign for name in vars(base)} - {"forward", "step"}
    for name in sorted(set(dir(cls)) - hooks):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if owner not in foreign and not name.startswith("_"):
            value = getattr(cls, name)
            if inspect.isroutine(value) or isinstance(value, property):
                yield name, owner, value


def signature(value: Any) -> inspect.Signature | None:
    """The signature without annotations or `self`; None for a constant or a property."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return None
    if inspect.isclass(value) and issubclass(value, BaseException):
        return inspect.Signature()
    parameters = inspect.signature(value).parameters.values()
    return inspect.Signature(
        [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    )


def _own_doc(value: Any) -> str:
    return inspect.cleandoc(getattr(value, "func", value).__doc__ or "")


def _entry(name: str, value: Any, documented: set[type]) -> str:
    if (call := signature(value)) is None:
        return f"### `{name}`\n\n```text\n{value!r}\n```\n"
    lines = [f"{name}{call}", "", _own_doc(value)]
    for member, owner, attribute in members(value) if inspect.isclass(value) else ():
        if (doc := _own_doc(attribute)) and (owner is value or owner not in documented):
            lines += ["", f".{member}{signature(attribute) or ''}"]
            lines += [f"    {line}".rstrip() for line in doc.splitlines()]
    return f"### `{name}`\n\n```text\n" + "\n".join(lines).rstrip() + "\n```\n"


def build() -> str:
    parts = ["# API reference\n\nBuilt from the docstrings by `python docs/build_api.py`.\n"]
    classes = {value for _, value in public() if inspect.isclass(value)}
    seen, section = set(), ""
    for name, value in public():
        if id(value) in seen:
            continue
        seen.add(id(value))
        if name.rpartition(".")[0] != section:
            section = name.rpartition(".")[0]
            parts.append(f"## {section}\n")
        parts.append(_entry(name, value, classes))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), "utf-8")
