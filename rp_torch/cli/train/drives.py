"""The `drive` group: a job whose model is given the past, covariates or both."""

from typing import Any

import rp_torch as rp
from rp_torch.cli.train.config import Config
from rp_torch.cli.train.groups import choices_of
from rp_torch.data.covariates import period_of
from rp_torch.data.units import abridge
from rp_torch.models.drives.base import Drive


def with_drives(
    energy: rp.EnergyModel, section: Config, train: rp.Raster, counts: bool
) -> rp.Conditional:
    """`energy` under the section's drives. They hold the rates, so `Independent` is left out."""
    if unknown := section.keys() - choices_of("drive")["both"].keys():
        raise ValueError(f"There is no key drive.{min(unknown)}. See rp-train drive=both --help.")
    n = train.n_neurons
    drives: list[Drive] = []
    if "edges" in section:
        drives.append(
            rp.drives.History(
                n, section["edges"], coupled=section["coupled"], hidden=section["hidden"]
            )
        )
    names = _covariates(section, train)
    for name in names:
        keys = "period", "categorical", "n_basis", "lags"
        options = {key: _own(section, key, name, names) for key in keys if key in section}
        if options["period"] == "auto":
            values = train.covariates[name]
            options["period"] = None if options["categorical"] else period_of(values)
        drives.append(rp.drives.Tuning(n, name, **options))
    kept = None if type(energy) is rp.Independent else energy
    return rp.Conditional(kept, *drives or [rp.drives.Constant(n)], counts=counts)


def given(section: Config, train: rp.Raster) -> list[str]:
    """The section as the argument of `rp.autofit`, which chooses the rest itself."""
    usual = choices_of("drive")["both"]
    if chosen := [key for key in section if key != "covariates" and section[key] != usual.get(key)]:
        raise ValueError(f"model=auto chooses the drives' settings. Leave out drive.{chosen[0]}.")
    return ["past"] * ("edges" in section) + _covariates(section, train)


def _covariates(section: Config, train: rp.Raster) -> list[str]:
    if "covariates" not in section:
        return []
    if not train.covariates:
        raise ValueError(
            "Tuning needs a covariate, and the recording has none. Name one of a file's with "
            "dataset.covariates=NAME (rp-inspect FILE lists them), or use drive=history."
        )
    wanted = list(train.covariates) if section["covariates"] is None else section["covariates"]
    names = list(dict.fromkeys(map(str, wanted if isinstance(wanted, list) else [wanted])))
    if not names or not train.covariates.keys() >= set(names):
        raise ValueError(
            f"Expected drive.covariates among the recording's, {abridge(list(train.covariates))}; "
            f"got {wanted!r}. A file's are read with dataset.covariates."
        )
    return names


def _own(section: Config, key: str, name: str, names: list[str]) -> Any:
    """A key's value for one covariate. The key holds a shared value, or a mapping by name."""
    if not isinstance(value := section[key], dict):
        return value
    if unknown := value.keys() - set(names):
        raise ValueError(
            f"drive.{key} names {abridge(list(unknown))}, and the covariates are {abridge(names)}."
        )
    return value.get(name, choices_of("drive")["tuning"][key])
