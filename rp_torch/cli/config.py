"""From a job's config, as plain dicts, to the objects that it names."""

import functools
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from rp_torch.checks import check_count
from rp_torch.data import Raster

Config = dict[str, Any]


def flatten(config: Any, prefix: str = "") -> Config:
    """The values by their dotted keys."""
    flat: Config = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def target(section: Config) -> functools.partial[Any]:
    """The section's `_target_`, with the section's other keys as its arguments."""
    try:
        return instantiate(section, _partial_=True, _convert_="all")
    except InstantiationException as error:
        if isinstance(error.__cause__, ValueError):
            raise error.__cause__ from None
        raise


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"Expected {name} to be true or false, got {value!r}.")


def without_nulls(section: Config) -> Config:
    return {key: value for key, value in section.items() if value is not None}


@contextmanager
def naming_keys(config: Config, *sections: str) -> Iterator[None]:
    """Where an error names an argument, add the key that sets it on the command line."""
    try:
        yield
    except (ValueError, TypeError) as error:
        words = set(re.findall(r"\w+", str(error))) - {"name", "path", "by", "_target_"}
        keys = [f"{name}.{key}" for name in sections for key in config[name] if key in words]
        if keys:
            error.add_note(f"(On the command line: {', '.join(f'{key}=...' for key in keys)})")
        raise


def load_split(config: Config) -> tuple[Raster, Raster]:
    """The configured recording as `(train, test)`."""
    with naming_keys(config, "dataset"):
        raster = target(config["dataset"])()
    if not raster._origin:  # a reader has said what it read
        logging.getLogger("rp_torch").info("%s", raster)
    check_count("split.seed", config["split"]["seed"], minimum=0)
    with naming_keys(config, "split"):
        return raster.split(**config["split"])
