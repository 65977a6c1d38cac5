"""From a job's config, as plain dicts, to the objects that it names."""

import functools
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from rp_torch.cli.terminal import naming

Config = dict[str, Any]


def flatten(config: Mapping[str, Any], prefix: str = "") -> Config:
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


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"Expected {name} to be true or false, got {value!r}.")


def without_nulls(section: Config) -> Config:
    return {key: value for key, value in section.items() if value is not None}


def naming_keys(config: Config, *sections: str) -> AbstractContextManager[None]:
    """Where an error or a warning concerns an argument, add the key that sets it."""
    spellings: dict[str, list[str]] = {}
    for section in sections:
        for key in config.get(section) or ():
            spellings.setdefault(key, []).append(f"{section}.{key}=...")
    return naming(spellings)
