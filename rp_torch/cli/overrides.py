"""The words on the command line, and what to say when Hydra cannot use them."""

import difflib
import re
import shlex
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue

from rp_torch.cli.config import flatten
from rp_torch.cli.terminal import one_line

_PATHS = ("dataset.path", "resume", "hydra.run.dir", "hydra.sweep.dir")
_EXTRAS = {"joblib": "joblib", "submitit": "submitit"}


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(key: str, text: object) -> str:
    """The override that sets `key` to exactly this text."""
    return f"{key}={QuotedString(str(text), Quote.single).with_quotes()}"


def command(*words: str) -> str:
    """This program with `words`, ready to paste into a shell."""
    program = ["python", sys.argv[0]] if sys.argv[0].endswith("train.py") else ["rp-train"]
    return shlex.join([*program, *words])


def quote_paths(arguments: list[str]) -> list[str]:
    """Quote file names, which may hold brackets, accents or only digits, against Hydra's grammar.

    A value that is already quoted, interpolated or a list of several paths is left as it is.
    """
    result = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        is_list = "," in value and key == "dataset.path" and not Path(value).expanduser().exists()
        is_plain = value not in ("", "null") and value[0] not in "'\"" and "${" not in value
        if key in _PATHS and is_plain and not is_list:
            argument = quoted(key, Path(value).expanduser())
        result.append(argument)
    return result


def explain(error: Exception, arguments: list[str], conf: Path) -> str:
    """One line for an error of Hydra's, which has several and advises a `+` for every typo."""
    text = one_line(error)
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} is needed. Add {error.full_key}=... to the command."
    if isinstance(error, OverrideParseException):
        return (
            f"Cannot read {error.override!r}. Write KEY=VALUE, and quote a value with special "
            "characters twice, as in \"KEY='a (b)'\". --help shows examples."
        )
    if found := re.match(r"Ambiguous value for argument '(.*?)' 1\.", text):
        return (
            f"{found[1]} has several values. Add -m to sweep over them, or write [a,b] for a list."
        )
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        for extra in _EXTRAS:
            if group == "hydra/launcher" and choice.startswith(extra):
                return f"This launcher needs {extra}. Run: pip install 'rp-torch[{extra}]'"
        return f"There is no {group} {choice!r}. Choose from {', '.join(error.options)}."
    if found := re.match(r"Could not override '(.*?)'", text):
        return _explain_key(found[1], arguments, conf)
    return text.split(" full_key:")[0].split(" Config search path:")[0]


def _explain_key(key: str, arguments: list[str], conf: Path) -> str:
    groups = [folder.name for folder in conf.iterdir() if folder.is_dir()]
    section = key.partition(".")[0]
    choices = [word for word in arguments if key_of(word) in groups]
    for words in _alternatives(choices, section):
        try:
            with initialize_config_dir(str(conf), version_base="1.3"):
                config = OmegaConf.to_container(compose("config", words))
        except HydraException:
            break
        keys = [name for name in flatten(config) if not name.endswith("_target_")]
        if key in keys:
            continue
        if section in groups or section == "split":
            owner = next((word for word in words if key_of(word) == section), f"This {section}")
            own = [name for name in keys if name.startswith(f"{section}.")]
            if section != "hydra":
                return f"{owner} has no key {key}. It has {', '.join(own) or 'none'}."
        close = [name for name in keys if name.endswith(f".{key}")]
        if close := close or difflib.get_close_matches(key, [*groups, *keys], n=1):
            return f"There is no key {key}. Did you mean {' or '.join(close)}?"
    return f"There is no key {key}. --help lists the keys."


def _alternatives(choices: list[str], section: str) -> list[list[str]]:
    """The groups' choices, once for each choice that a sweep makes in `section`."""
    others = [word.split(",")[0] for word in choices if key_of(word) != section]
    swept = [word.partition("=")[2].split(",") for word in choices if key_of(word) == section]
    return [[*others, f"{section}={choice}"] for choice in swept[-1]] if swept else [others]
