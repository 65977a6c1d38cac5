"""Reading a recording the way a model's own was read: the same bins, and the same units."""

import logging
import math
import re
import sys
from pathlib import Path
from typing import Any, cast

import numpy as np

import rp_torch as rp
from rp_torch.checks import warn
from rp_torch.contract import matched
from rp_torch.contract.matching import HasUnits
from rp_torch.data.units import abridge
from rp_torch.errors import UnitsMissingError
from rp_torch.models import Model
from rp_torch.models.parts import parts_of


def load_model(path: Path) -> Model:
    """The normalized model in a file or a run folder."""
    model = rp.load(path / "model.pt" if path.is_dir() else path)
    if not isinstance(model, Model):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, which gives no surprise. Score with a model "
            "such as rp.RPCircuit."
        )
    energy, drives = parts_of(model)
    if energy is not None and not drives and energy.normalizer is None:
        print("The model was saved without its normalizer; estimating that now.", file=sys.stderr)
        rp.normalize(energy, seed=0, progress=sys.stderr.isatty())
    return model


def read_for(model: Model, path: str, options: dict[str, Any]) -> rp.Raster:
    """The recording with the model's bin size and units. `options` are those of `load_raster`."""
    ours = model.bin_size
    if ours is not None and not math.isclose(options.setdefault("bin_size", ours), ours):
        raise ValueError(
            f"The model was fitted to bins of {ours:g} s, not {options['bin_size']:g} s. "
            "Leave out --bin-size."
        )
    if model.unit_ids is not None:
        options.setdefault("clusters", "all")  # the model's units are picked out below
    if isinstance(options.get("units"), int):
        options["units"] = [options["units"]]
    if needed := parts_of(model).covariates:
        options.setdefault("covariates", list(needed))
    raster = rp.load_raster(path, **options)
    _match_covariates(needed, raster)
    stated = options.get("bin_size") or options.get("matrix_bin_size")
    return _match_units(model, _match_bins(model, raster, stated), chosen="units" in options)


def _match_covariates(needed: tuple[str, ...], raster: rp.Raster) -> None:
    """Covariates that the user read under other names stand for the model's, in their order."""
    missing = [name for name in needed if name not in raster.covariates]
    others = [name for name in raster.covariates if name not in needed]
    if missing and len(missing) == len(others):
        for name, other in zip(missing, others, strict=True):
            logging.getLogger("rp_torch").info("Taking %r as the model's %r.", other, name)
            raster.covariates[name] = raster.covariates.pop(other)


def _match_bins(model: Model, raster: rp.Raster, stated: float | None) -> rp.Raster:
    if raster.bin_size is None:
        if stated and raster.times is None:
            warn(
                f"The data does not state its bin size, so it is taken to be {stated:g} s. Give "
                "--matrix-bin-size to confirm or correct that."
            )
            raster.times = _bins_into_trial(raster) * stated
    elif model.bin_size is None:
        if not stated:
            warn(
                f"The model does not know its bin size, and the data has bins of "
                f"{raster.bin_size:g} s. Give --bin-size to confirm or correct that."
            )
    elif not math.isclose(raster.bin_size, model.bin_size, rel_tol=1e-3):
        if raster.bin_size > model.bin_size:
            raise ValueError(
                f"The data has bins of {raster.bin_size:g} s, wider than the model's "
                f"{model.bin_size:g} s. Score the spike times instead, or fit a model to such bins."
            )
        return raster.rebin(model.bin_size)
    return raster


def _bins_into_trial(raster: rp.Raster) -> np.ndarray:
    """Each bin's place in its trial or recording, counting bins that the reader left out."""
    if raster.trials is None:
        return raster.positions
    _, first, trial = np.unique(raster.trials, return_index=True, return_inverse=True)
    return raster.positions - raster.positions[first][trial]


def _match_units(model: Model, raster: rp.Raster, *, chosen: bool) -> rp.Raster:
    """Match by name where both sides have names, unless the user chose other units for them."""
    if model.unit_ids is not None and raster.has_unit_names:
        last = str(model.unit_ids[-1])
        window = re.fullmatch(r".*@(\d+)", last)  # as `Raster.window` names them
        if window and last not in raster.unit_ids:
            raster = raster.window(int(window[1]) + 1)
        try:
            return matched(cast(HasUnits, model), raster)  # a fitted model knows its size
        except UnitsMissingError as error:
            if not chosen:
                raise ValueError(
                    f"The data lacks the model's units {abridge(error.missing)}; it has "
                    f"{abridge(error.available)}. If they are there under other names, list those "
                    "in the model's order with --units."
                ) from error
            model.unit_ids = None  # of our own copy: the user has said which unit is which
    if raster.n_neurons != model.n_neurons:
        raise ValueError(
            f"The model has {model.n_neurons} neurons and the data has {raster.n_neurons}. Pick "
            "the model's with --units, or give --neuron-axis if the wrong axis was taken."
        )
    if not chosen and (model.unit_ids is not None or raster.has_unit_names):
        side = "model" if model.unit_ids is None else "data"
        warn(f"The {side} has no unit names, so neurons are matched by position. See --units.")
    return raster
