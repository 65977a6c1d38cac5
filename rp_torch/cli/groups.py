"""The config groups: which keys each choice has, and keys that only some of a sweep's have."""

from pathlib import Path

import yaml

from rp_torch.cli.config import Config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_GROUPS = ("dataset", "model", "rule", "prune")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def choices_with(key: str) -> list[str]:
    """For a key such as `model.indegree`, the choices of its group that have it."""
    group, _, name = key.partition(".")
    files = sorted((CONF / group).glob("*.yaml")) if group in _GROUPS else []
    return [path.stem for path in files if name in (yaml.safe_load(path.read_bytes()) or {})]


def swept_choices(group: str, overrides: list[str]) -> list[str]:
    """The choices that the overrides make in `group`."""
    words = [word for word in overrides if key_of(word) == group]
    return words[-1].partition("=")[2].split(",") if words else []


def allow_uneven_keys(overrides: list[str]) -> list[str]:
    """Let `-m model=rp,pairwise model.indegree=8` through, though only one model has that key.

    Hydra is told to add the key to every job, and `drop_uneven_keys` takes it out again.
    """
    result = []
    for word in overrides:
        key = word.partition("=")[0]
        swept, having = set(swept_choices(key.partition(".")[0], overrides)), set(choices_with(key))
        result.append(f"++{word}" if swept & having and swept - having else word)
    return result


def drop_uneven_keys(config: Config, overrides: list[str], choices: dict[str, str]) -> list[str]:
    """Take out of `config` the keys that were meant for a sweep's other jobs, and return them."""
    dropped = []
    for key in (key_of(word) for word in overrides if word.startswith("++")):
        group, _, name = key.partition(".")
        if (having := choices_with(key)) and choices[group] not in having:
            del config[group][name]
            dropped.append(key)
    return dropped
