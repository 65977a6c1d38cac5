"""The config groups: the keys of each choice, and keys that only some jobs of a sweep have."""

import functools
from collections.abc import Mapping
from pathlib import Path

import yaml

from rp_torch.cli.train.config import Config
from rp_torch.cli.words import CONF


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def label(overrides: list[str]) -> str:
    """What to call a job that has these overrides."""
    return " ".join(word.removeprefix("++") for word in overrides if key_of(word) != "resume")


def without_replaced(earlier: list[str], overrides: list[str]) -> list[str]:
    """The `earlier` overrides, less those whose key or whole group `overrides` set anew."""
    given = {key_of(word) for word in overrides}
    return [word for word in earlier if not {key_of(word), key_of(word).partition(".")[0]} & given]


def read_yaml(path: Path) -> Config:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # ten times as fast, where it is built
    return yaml.load(path.read_bytes(), loader) or {}


def groups() -> list[str]:
    return sorted(path.name for path in CONF.iterdir() if path.is_dir() and path.name != "hydra")


@functools.cache
def choices_of(group: str) -> dict[str, Config]:
    """The keys of each of a group's choices."""
    choices = {}
    for path in sorted((CONF / group).glob("*.yaml")) if group in groups() else []:
        keys = read_yaml(path)
        for base in keys.pop("defaults", []):
            if isinstance(base, str) and base != "_self_":  # another choice of this group
                keys = read_yaml(path.with_stem(base)) | keys
        choices[path.stem] = keys.get(group, keys)  # an experiment's file names its own section
    return choices


def choices_with(key: str) -> list[str]:
    """For a key such as `model.indegree`, the choices of its group that have it."""
    group, _, name = key.partition(".")
    return [choice for choice, keys in choices_of(group).items() if name in keys] if name else []


def swept_choices(group: str, overrides: list[str]) -> list[str]:
    """The choices that the overrides make in `group`."""
    values = [word.partition("=")[2] for word in overrides if key_of(word) == group]
    return values[-1].removeprefix("choice(").removesuffix(")").split(",") if values else []


def allow_uneven_keys(overrides: list[str]) -> list[str]:
    """Let `-m model=rp,pairwise model.indegree=8` through, though only one model has that key.

    Hydra is told to add the key to every job, and `drop_uneven_keys` takes it out again.
    """
    result = []
    for word in overrides:
        key = word.partition("=")[0]
        swept = set(swept_choices(key.partition(".")[0], overrides))
        having = swept.intersection(choices_with(key)) if len(swept) > 1 else swept
        result.append(f"++{word}" if having and having != swept else word)
    return result


def drop_uneven_keys(config: Config, overrides: list[str], choices: Mapping[str, str]) -> list[str]:
    """Take out of `config` the keys that were meant for a sweep's other jobs, and return them."""
    dropped = []
    for key in (key_of(word) for word in overrides if word.startswith("++")):
        group, _, name = key.partition(".")
        if (having := choices_with(key)) and choices[group] in choices_of(group).keys() - having:
            del config[group][name]
            dropped.append(key)
    return dropped
