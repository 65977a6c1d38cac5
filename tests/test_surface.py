"""What was promised stays: names, signatures, options, config keys and flags.

`python tests/test_surface.py` adds what is new to the record. It never takes anything out.
"""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[1]
RECORD = Path(__file__).parent / "stored" / "surface.txt"


def arguments(name, signature):
    """A line for each way in which a caller may rely on an argument."""
    for place, parameter in enumerate(signature.parameters.values() if signature else ()):
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name}) in place {place}"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}) is optional"


def python_surface():
    import build_api

    for name, value in build_api.public():
        yield name
        yield from arguments(name, build_api.signature(value))
        for member, _, attribute in build_api.members(value) if inspect.isclass(value) else ():
            yield f"{name}.{member}"
            yield from arguments(f"{name}.{member}", build_api.signature(attribute))


def option_surface():
    """The options that `rp.fit` and `rp.normalize` hand on."""
    from rp_torch.normalization.methods import _METHODS
    from rp_torch.optim import fitting

    takers = {f"rp.normalize[{name}]": function for name, function in _METHODS.items()} | {
        "rp.fit[gradient]": fitting.maximum_likelihood,
        "rp.fit[echo]": fitting.EchoFit,
        "rp.fit[mixture]": fitting.fit_mixture,
        "rp.fit[adapted]": fitting.grow_projections,
        "rp.fit[energy]": fitting.contrastive_ascent,
    }
    for name, taker in takers.items():
        for parameter in inspect.signature(taker).parameters.values():
            if parameter.kind is parameter.KEYWORD_ONLY and parameter.name != "ranks":
                yield f"{name}({parameter.name})"


def command_surface():
    from rp_torch.cli.config import flatten
    from rp_torch.cli.score import _parser

    for path in (ROOT / "conf").rglob("*.yaml"):
        name = f"conf/{path.relative_to(ROOT / 'conf').with_suffix('').as_posix()}"
        yield name
        for key in flatten(yaml.safe_load(path.read_text("utf-8")) or {}):
            if key != "defaults" and "_target_" not in key and not key.startswith("hydra."):
                yield f"{name}: {key}"
    for action in _parser()._actions:
        yield from (f"rp-score {flag}" for flag in action.option_strings)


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


def test_importing_the_package_loads_no_heavy_dependency():
    code = "import sys, rp_torch; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    packages = {name.partition(".")[0] for name in loaded.stdout.split()}
    assert "torch" in packages
    assert not packages & {"lightning", "pytorch_lightning", "hydra", "omegaconf", "matplotlib"}


if __name__ == "__main__":
    sys.path.append(str(ROOT / "docs"))
    recorded = RECORD.read_text("utf-8").splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *surface()})) + "\n", "utf-8")
