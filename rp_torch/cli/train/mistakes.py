"""Hydra's errors in one line. Its own messages are long, and advise a `+` for every typo."""

import difflib
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, MissingMandatoryValue

from rp_torch.cli.train.config import flatten
from rp_torch.cli.train.groups import (
    choices_of,
    choices_with,
    groups,
    key_of,
    read_yaml,
    swept_choices,
)
from rp_torch.cli.words import CONF, command

_PLUGINS = {"joblib": "launcher", "submitit": "launcher", "optuna": "sweeper"}


def explain(error: BaseException, overrides: list[str], *, sweeps: bool = False) -> str:
    """What is wrong with these overrides, and what to type instead."""
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed. Add {error.full_key}=... to the command."
    if isinstance(error, OverrideParseException):
        if error.override and Path(error.override).exists():
            words = "dataset=file", f"dataset.path={error.override}"
            return f"To fit that recording, run: {command(*words)}"
        return (
            f"Cannot read {error.override!r}. Write KEY=VALUE, and quote a value with special "
            "characters twice, as in \"KEY='a (b)'\". --help shows examples."
        )
    cause = error.__cause__
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        for name, kind in _PLUGINS.items():
            if group == f"hydra/{kind}" and choice.startswith(name):
                return f"This {kind} needs {name}. Run: pip install hydra-{name}-{kind}"
        if error.options:
            return f"There is no {group} {choice!r}. Choose from {', '.join(error.options)}."
    elif isinstance(cause, ConfigAttributeError | ConfigKeyError):
        for key in map(key_of, overrides):
            if f"{key}.".startswith(f"{cause.full_key}."):
                return _explain_key(key, overrides)
    elif isinstance(error, ConfigCompositionException) and not sweeps:
        for word in OverridesParser.create().parse_overrides(overrides):
            if word.is_sweep_override():
                return (
                    f"{word.input_line} has several values. Add -m to sweep over them, or write "
                    "[a,b] for a list."
                )
    return " ".join(_first_line(part) for part in (error, cause) if part is not None)


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]


def _explain_key(key: str, overrides: list[str]) -> str:
    section = key.partition(".")[0]
    if having := choices_with(key):
        return f"{key} needs {' or '.join(f'{section}={choice}' for choice in having)}."
    keys = _keys(overrides)
    if own := [name for name in keys if name.startswith(f"{section}.")]:
        return f"There is no key {key}. This {section} has {', '.join(own)}."
    close = [name for name in keys if name.endswith(f".{key}")]
    if close := close or difflib.get_close_matches(key, [*groups(), *keys], n=1, cutoff=0.7):
        return f"There is no key {key}. Did you mean {' or '.join(close)}?"
    return f"There is no key {key}. --help lists the keys."


def _keys(overrides: list[str]) -> list[str]:
    """The keys of a job with the choices that these overrides make."""
    config = read_yaml(CONF / "config.yaml")
    del config["hydra"]
    for entry in config.pop("defaults"):
        for group, default in entry.items() if isinstance(entry, dict) else ():
            choice = [*swept_choices(group, overrides), default][0]
            config[group] = choices_of(group).get(choice, {})
    return [name for name in flatten(config) if "._" not in name]
