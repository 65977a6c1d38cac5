"""Public names say what they return, and every example in a docstring runs: `pytest docs`."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from extensions.public import first_names, members, public_names

import rp_torch as rp

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("rp_torch/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]
MAIN = [name for name in rp.__all__ if not inspect.ismodule(getattr(rp, name))]


def fault(value):
    """What the docstring of a class, function, method or property lacks, if anything."""
    text = value.__doc__ or ""
    if not text or (inspect.isclass(value) and text.startswith(f"{value.__name__}(")):
        return "has no docstring"  # or only the one that a dataclass makes up
    function = getattr(value, "__func__", value)
    if not inspect.isfunction(inspect.unwrap(function)):
        return None  # a class or a property returns what its docstring describes
    if inspect.signature(function).return_annotation in (None, "None"):
        return None
    return (
        None if re.search(r"\b([Rr]eturns?|[Yy]ields?)\b", text) else "does not say what it returns"
    )


def test_every_public_name_says_what_it_returns():
    names = {n: v for n, v in first_names().items() if inspect.isclass(v) or inspect.isroutine(v)}
    classes = {value for value in names.values() if inspect.isclass(value)}
    for name, value in list(names.items()):
        if value in classes:
            names |= {f"{name}.{member}": it for member, it in members(value, classes)}
    faults = [f"{name} {found}" for name, value in names.items() if (found := fault(value))]
    assert not faults, "\n".join(faults)


def test_the_check_finds_a_silent_docstring():
    def rate() -> float:
        """Count the spikes."""

    assert fault(rate) == "does not say what it returns"
    rate.__doc__ = "Returns the rate in Hz."
    assert fault(rate) is None


def test_a_member_marked_private_is_left_out():
    class Model:
        __module__ = "rp_torch.models"

        def shown(self):
            """Returns nothing."""

        def hidden(self):
            """:meta private:"""

    assert [name for name, _ in members(Model, {Model})] == ["shown"]


def test_the_main_names_have_an_example():
    results = {"Estimate", "Evaluation", "FitReport", "Decoding"}  # shown where they are made
    assert {name for name in MAIN if ">>> " not in getattr(rp, name).__doc__} <= results


def test_the_reference_has_every_promised_name():
    lines = (ROOT / "tests/stored/surface.txt").read_text("utf-8").splitlines()
    promised, listed = [line for line in lines if re.fullmatch(r"rp[.\w]+", line)], public_names()
    assert promised
    assert [name for name in promised if not {name, name.rpartition(".")[0]} & listed.keys()] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    failed, tried = doctest.testmod(
        importlib.import_module(module),
        globs={"rp": rp, "torch": torch, "np": np},
        verbose=False,
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert tried
    assert not failed
