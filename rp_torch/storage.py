"""The model file. docs/model-format.md describes it."""

import os
import pickle
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import nn

from rp_torch import models
from rp_torch.contract import Energy, Gated, Snapshot, like
from rp_torch.contract.probing import agree
from rp_torch.contract.structure import is_untouched
from rp_torch.models.records import Search

FORMAT = "rp-torch model"
VERSION = 3

Description = dict[str, Any]  # plain values: "class", and for one of ours "settings" and "parts"


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model with its normalizer, unit names, bin size and penalties to one file.

    The file appears whole or not at all: a failed write leaves an earlier one as it was.

    Example:
        >>> rp.save(rp.RPCircuit(10, 50, seed=0), "model.pt")
    """
    if not hasattr(model, "rebuild_settings"):
        raise ValueError(f"Expected an rp-torch model and then a path, got {type(model).__name__}.")
    unit_ids: Any = model.unit_ids
    bin_size: Any = model.bin_size
    search = getattr(model, "search", None)
    record = search.to_dict() if isinstance(search, Search) else None
    content = {
        "format": FORMAT,
        "version": VERSION,
        "model": describe(model),
        "state": {name: tensor.detach().cpu() for name, tensor in model.state_dict().items()},
        "unit_ids": None
        if unit_ids is None
        else [int(u) if isinstance(u, Integral) else str(u) for u in unit_ids],
        "bin_size": None if bin_size is None else float(bin_size),
        "penalties": {str(k): float(v) for k, v in getattr(model, "penalties", {}).items()},
        "search": record,
        # Readers of this version pass over an unknown key here, but refuse one inside `search`.
        "search_penalties": record["fit"].pop("penalties") if record else {},
    }
    with atomically(path) as draft, draft.open("wb") as file:
        torch.save(content, file)


@contextmanager
def atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write, which then takes the place of `path` in one step, or else is removed."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, into: nn.Module | None = None) -> Any:
    """Returns the model that `save` wrote, on the CPU. No code in the file is run.

    Args:
        into: a new instance to fill, for what a file cannot rebuild: a class of your own, or one of
            ours whose energy a hook or a swapped layer has changed.

    Example:
        >>> rp.save(rp.Pairwise(10), "model.pt")
        >>> rp.load("model.pt").n_neurons
        10
    """
    path = Path(path).expanduser()
    content = _read(path)
    try:
        if into is None:
            model = build(content["model"])
            dtypes = [
                t.dtype
                for k, t in content["state"].items()
                if t.is_floating_point() and not k.endswith("_extra_state")
            ]
            model.to(dtypes[0])
        else:
            model = into
            # A class of one's own may have moved to another module, but keeps its name.
            if (name := content["model"]["class"].rpartition(".")[2]) != type(into).__name__:
                raise ValueError(f"it holds a {name}.")
        model.load_state_dict(content["state"])
        model.unit_ids = content["unit_ids"] and tuple(content["unit_ids"])
        model.bin_size = content["bin_size"]
        model.penalties = dict(content.get("penalties", {}))
        if content.get("search"):
            content["search"]["fit"]["penalties"] = content.get("search_penalties", {})
            model.search = Search.from_dict(content["search"])
        for part in model.modules():  # a normalizer of format 1 takes its probes now
            getattr(part, "normalizer", None)
    except UnknownClassError as error:
        raise ValueError(
            f"{path} holds a {error}, which this version of rp-torch cannot rebuild. If the model "
            "is your own, pass a new instance of it: rp.load(path, into=model). Otherwise upgrade."
        ) from None
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        problem = "is damaged" if into is None else f"does not fit this {type(into).__name__}"
        raise ValueError(f"{path} {problem}: {' '.join(str(error).split())}") from error
    return model


class UnknownClassError(ValueError):
    """A description names a class that cannot be built from it."""


def describe(model: Any) -> Description:
    """What `build` needs. A user's class is only named, as is one of ours that was altered."""
    cls = type(model)
    if _classes().get(cls.__name__) is not cls:
        return {"class": f"{cls.__module__}.{cls.__qualname__}"}
    parts = [describe(part) for part in getattr(model, "parts", [])]
    description = {"class": cls.__name__, "settings": model.rebuild_settings(), "parts": parts}
    whole = isinstance(model, Energy) and hasattr(model, "readout")
    altered = any(map(_is_altered, model.circuits)) if isinstance(model, Gated) else False
    if altered or (whole and _is_altered(model, description)):
        return {"class": f"hooked or altered rp.{cls.__name__}"}
    return description


def build(description: Description) -> Any:
    """A model of the described class and shape, into which its state can be loaded."""
    if (cls := _classes().get(description["class"])) is None:
        raise UnknownClassError(description["class"])
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
        # Warnings and draws here concern a state that is about to be replaced.
        return cls.from_settings(description["settings"], *map(build, description["parts"]))


def _classes() -> dict[str, Any]:
    found = {name: getattr(m, name) for m in (models, models.drives) for name in m.__all__}
    return {
        name: cls
        for name, cls in found.items()
        if hasattr(cls, "from_settings") and cls not in (models.EnergyModel, models.drives.Drive)
    }


def _is_altered(model: Energy, description: Description | None = None) -> bool:
    """Whether hooks or swapped layers make it another model than its class and state."""
    if is_untouched(model):
        return False
    if description is None:
        return "settings" not in describe(model)
    try:
        plain = build(description).to(like(model).dtype)
        plain.load_state_dict(model.state_dict())
    except UnknownClassError:  # a part is the user's, so `load` asks for `into` as it is
        return False
    except RuntimeError:
        return True
    return not agree(Snapshot(plain).energies, Snapshot(model).energies, like(model).dtype)


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        hint = "Name the model.pt inside it." if path.is_dir() else "Check the path."
        raise FileNotFoundError(f"There is no model file at {path}. {hint}")
    foreign = f"{path} is not a model file. Those are written by rp.save, and as model.pt by a run."
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch.load does not look at the checksums
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise ValueError(f"{foreign} It holds Python objects, which were not run.") from None
        except Exception as error:  # a flipped byte can trip the zip reader in a dozen ways
            raise ValueError(
                f"{path} is damaged, cut short or not a model file. Copy it again from its source."
            ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(foreign)
    if not isinstance(content.get("version"), int) or content["version"] > VERSION:
        raise ValueError(
            f"{path} is from a newer rp-torch: its format is version {content.get('version')}, and "
            f"this one reads up to {VERSION}. Upgrade rp-torch."
        )
    return content
