"""What was promised stays: names, signatures, defaults, options, config keys and flags.

`python tests/test_surface.py` adds what is new to the record. It never takes anything out.
"""

import functools
import inspect
import io
import re
import subprocess
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pytest
import yaml
from option_tables import handed_on

import rp_torch
from rp_torch.cli import analyze, score

ROOT = Path(__file__).parents[1]
RECORD = Path(__file__).parent / "stored" / "surface.txt"
MODULES = [
    "rp",
    "rp.data",
    "rp.nn",
    "rp.drives",
    "rp.contract",
    "rp.backends",
    "rp.errors",
    "rp.sampling",
    "rp.normalization",
    "rp.losses",
    "rp.optim",
    "rp.evaluation",
    "rp.analysis",
    "rp.report",
    "rp.training",
    "rp.maxent_toolbox",
    "rp.studies.zero_synapses",
    "rp.studies.noise_correlations",
]


def public():
    """Every public name, as a user writes it, and what it stands for."""
    for written in MODULES:
        module = functools.reduce(getattr, written.split(".")[1:], rp_torch)
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{written}.{name}", value


def members(cls):
    """The public methods and properties that this package gives a class."""
    foreign = [base for base in cls.__mro__ if not base.__module__.startswith("rp_torch")]
    hooks = {name for base in foreign for name in vars(base)} - {"forward", "step"}
    for name in set(dir(cls)) - hooks:
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        if owner not in foreign and not name.startswith("_"):
            value = getattr(cls, name)
            promised = ":meta private:" not in (inspect.getdoc(value) or "")
            if promised and (inspect.isroutine(value) or isinstance(value, property)):
                yield name, value


def parameters(value):
    """The parameters without `self`. A constant, a property or an exception has none."""
    if inspect.isclass(value) and issubclass(value, BaseException):
        return []
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return []
    listed = inspect.signature(value).parameters.values()
    return [p for p in listed if p.name != "self"]


def default(name, value):
    """The line for a default that can be written down, as an object's address cannot."""
    if isinstance(value, bool | int | float | str | tuple | list | None):
        yield f"{name} = {value!r}"


def arguments(name, value):
    """A line for each way in which a caller may rely on an argument."""
    for place, parameter in enumerate(parameters(value)):
        if parameter.name.startswith("_"):  # no promise, but it takes up a place
            continue
        argument = f"{name}({parameter.name})"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield argument
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{argument} in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{argument} is optional"
            yield from default(argument, parameter.default)


def python_surface():
    for name, value in public():
        yield name
        yield from arguments(name, value)
        for member, attribute in members(value) if inspect.isclass(value) else ():
            yield f"{name}.{member}"
            yield from arguments(f"{name}.{member}", attribute)


def option_surface():
    for name, options in handed_on().items():
        for option, value in options.items():
            yield f"{name}({option})"
            yield from default(f"{name}({option})", value)


def keys(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict):
            yield from keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def command_surface():
    for path in (ROOT / "conf").rglob("*.yaml"):
        name = f"conf/{path.relative_to(ROOT / 'conf').with_suffix('').as_posix()}"
        yield name
        for key, value in keys(yaml.safe_load(path.read_text("utf-8")) or {}):
            if key != "defaults" and "_target_" not in key and not key.startswith("hydra."):
                yield f"{name}: {key}"
                if "/help/" not in name:
                    yield from default(f"{name}: {key}", value)
    for name, command in (("rp-score", score), ("rp-analyze", analyze)):
        with redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
            command.main(["--help"])
        for line in re.findall(r"^  -\S+(?: \S+)*", text.getvalue(), re.MULTILINE):
            yield from (f"{name} {flag}" for flag in re.findall(r" (--?[\w-]+)", line))


def surface():
    return {*python_surface(), *option_surface(), *command_surface()}


@pytest.fixture(scope="module")
def promised():
    return set(RECORD.read_text("utf-8").splitlines())


def test_nothing_promised_has_disappeared(promised):
    assert sorted(promised - surface()) == []


def test_nothing_is_public_by_accident(promised):
    assert sorted(surface() - promised) == [], (
        "if these are meant, run python tests/test_surface.py"
    )


@pytest.mark.slow
def test_importing_the_package_loads_no_heavy_dependency():
    code = "import sys, rp_torch; rp_torch.fit, rp_torch.autofit; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    packages = {name.partition(".")[0] for name in loaded.stdout.split()}
    assert "torch" in packages
    assert not packages & {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"}


if __name__ == "__main__":
    recorded = RECORD.read_text("utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *surface()})) + "\n", "utf-8")
