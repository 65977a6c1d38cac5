"""From the words that were typed to the overrides and flags that Hydra gets."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra._internal.utils import get_args_parser

from rp_torch.cli import words
from rp_torch.cli.terminal import Parser
from rp_torch.cli.train.groups import allow_uneven_keys, key_of, without_replaced
from rp_torch.cli.train.repeat import overrides_for, read_saved_config
from rp_torch.cli.train.resume import recall

_PATHS = ("dataset.path", "resume", "hydra.run.dir", "hydra.sweep.dir")
_SWEEPS = re.compile(r"(choice|range|interval|sort|shuffle|tag|int|float|str|bool)\(.*\)")


def prepare(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The overrides and the flags. Hydra takes them separately, and is verbose on a bad flag."""
    flags = Parser(parents=[get_args_parser()], add_help=False).parse_intermixed_args(arguments)
    overrides = [as_typed(word) for word in vars(flags).pop("overrides")]
    if flags.config_path and Path(flags.config_path).is_dir():  # Hydra would start from this file
        flags.config_path = str(Path(flags.config_path).resolve())
    if saved := read_saved_config(flags.config_path or flags.config_dir, flags.config_name):
        flags.config_path = flags.config_dir = flags.config_name = None
        overrides = [*without_replaced(overrides_for(saved), overrides), *overrides]
    given = {f"--{name.replace('_', '-')}": value for name, value in vars(flags).items() if value}
    return (
        allow_uneven_keys(recall(overrides)),
        [flag if value is True else f"{flag}={value}" for flag, value in given.items()],
    )


def as_typed(override: str) -> str:
    """Quote the paths and names that Hydra's grammar would refuse, or would turn into numbers.

    Quotes, escapes, `null`, interpolations and sweeps keep the meaning that Hydra gives them.
    """
    key, (left, _, text) = key_of(override), override.partition("=")
    section, _, option = key.partition(".")
    is_name = section in ("dataset", "drive") and option in words.TYPED
    if not (key in _PATHS or (is_name and "\\" not in text)) or not text or "${" in text:
        return override
    items = [item.strip() for item in words.split(text)]
    can_sweep = is_name or (key == "dataset.path" and not Path(text).expanduser().exists())
    if len(items) == 1 or not can_sweep or not all(items):
        items = [text]

    def quoted(item: str) -> str:
        is_quoted = len(item) > 1 and item[0] == item[-1] and item[0] in "'\""
        if is_quoted or item == "null" or (can_sweep and _SWEEPS.fullmatch(item)):
            return item
        return words.written(words.read(option, item) if is_name else Path(item).expanduser())

    return f"{left}={','.join(map(quoted, items))}"


@contextmanager
def help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives argparse an object as one flag's help, which Python 3.14 refuses."""
    plain = argparse.ArgumentParser.add_argument

    def add_argument(parser: argparse.ArgumentParser, *names: str, **options: object) -> object:
        if not isinstance(options.get("help"), str | None):
            options["help"] = str(options["help"]).replace("%", "%%")
        return plain(parser, *names, **options)  # type: ignore[arg-type]

    argparse.ArgumentParser.add_argument = add_argument  # type: ignore[assignment,method-assign]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = plain  # type: ignore[method-assign]
