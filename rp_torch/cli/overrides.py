"""The words on the command line, and what to say when Hydra cannot use them."""

import difflib
import re
import shlex
import sys
from contextlib import suppress
from pathlib import Path

from hydra import compose, initialize_config_dir
from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue

from rp_torch.cli.config import flatten
from rp_torch.cli.groups import CONF, choices_with, key_of, swept_choices
from rp_torch.cli.terminal import Parser, one_line

_PATHS = ("dataset.path", "resume", "hydra.run.dir", "hydra.sweep.dir")
_EXTRAS = ("joblib", "submitit")


def quoted(key: str, text: object) -> str:
    """The override that sets `key` to exactly this text."""
    return f"{key}={QuotedString(str(text), Quote.single).with_quotes()}"


def command(*words: str) -> str:
    """This program with `words`, ready to paste into a shell."""
    program = ["python", sys.argv[0]] if sys.argv[0].endswith("train.py") else ["rp-train"]
    return shlex.join([*program, *words])


def label(overrides: list[str]) -> str:
    """What to call a job that has these overrides."""
    return " ".join(word.removeprefix("++") for word in overrides if key_of(word) != "resume")


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The overrides and the flags. Hydra wants them apart, and answers a bad flag with a page."""
    parser = Parser(parents=[get_args_parser()], add_help=False)
    overrides = parser.parse_intermixed_args(arguments).overrides
    return overrides, [word for word in arguments if word not in overrides]


def quote_path(override: str) -> str:
    """Quote a file name, which may hold brackets, accents or only digits, for Hydra's grammar.

    A value that is already quoted, interpolated or a sweep over several files is left as it is.
    """
    key, _, value = override.partition("=")
    if key not in _PATHS or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return override
    path = Path(value).expanduser()
    is_sweep = key == "dataset.path" and "," in value and not path.exists()
    return override if is_sweep else quoted(key, path)


def explain(error: Exception, overrides: list[str]) -> str:
    """One line for an error of Hydra's, which has several and advises a `+` for every typo."""
    text = one_line(error)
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
    if found := re.match(r"Ambiguous value for argument '(.*?)' 1\.", text):
        return (
            f"{found[1]} has several values. Add -m to sweep over them, or write [a,b] for a list."
        )
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        for extra in _EXTRAS:
            if group == "hydra/launcher" and choice.startswith(extra):
                return f"This launcher needs {extra}. Run: pip install hydra-{extra}-launcher"
        if error.options:
            return f"There is no {group} {choice!r}. Choose from {', '.join(error.options)}."
    if found := re.match(r"Could not override '(.*?)'", text):
        return _explain_key(found[1], overrides)
    return text.split(" full_key:")[0].split(" Config search path:")[0]


def _explain_key(key: str, overrides: list[str]) -> str:
    groups = [folder.name for folder in CONF.iterdir() if folder.is_dir()]
    section = key.partition(".")[0]
    if having := choices_with(key):
        return f"{key} needs {' or '.join(f'{section}={choice}' for choice in having)}."
    chosen = [f"{g}={choice}" for g in groups for choice in swept_choices(g, overrides)[:1]]
    keys = []
    with suppress(HydraException), initialize_config_dir(str(CONF), version_base="1.3"):
        config = OmegaConf.to_container(compose("config", chosen))
        keys = [name for name in flatten(config) if "._" not in name]
    if own := [name for name in keys if name.startswith(f"{section}.")]:
        return f"There is no key {key}. This {section} has {', '.join(own)}."
    close = [name for name in keys if name.endswith(f".{key}")]
    if close := close or difflib.get_close_matches(key, [*groups, *keys], n=1, cutoff=0.7):
        return f"There is no key {key}. Did you mean {' or '.join(close)}?"
    return f"There is no key {key}. --help lists the keys."
