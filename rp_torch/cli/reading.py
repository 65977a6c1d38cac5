"""The options of `rp.load_raster` as flags.

They are taken from `conf/dataset/file.yaml`, whose comments become their help, so that `--help`
need not import the readers and torch.
"""

import argparse
import functools
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager

from rp_torch.cli import words
from rp_torch.cli.terminal import naming


def reader_options() -> dict[str, str]:
    """The help of each option."""
    text = (words.CONF / "dataset" / "file.yaml").read_text(encoding="utf-8")
    entries = re.findall(r"^([a-z]\w*):[^#\n]*#? *(.*)", text, re.MULTILINE)
    return {name: comment for name, comment in entries if name != "path"}


def add_reader_options(
    parser: argparse.ArgumentParser, helps: Mapping[str, str] | None = None
) -> None:
    """Give `parser` a flag for each option. One that is not typed is left out of its result."""
    group = parser.add_argument_group("how to read DATA (write a list as a,b or [[a,b],[c,d]])")
    for name, text in {**reader_options(), **(helps or {})}.items():
        is_number = name not in words.TYPED
        group.add_argument(
            flag(name),
            type=number if is_number else functools.partial(words.read, name),
            default=argparse.SUPPRESS,
            metavar="X",
            help=text.replace("%", "%%"),
        )


def naming_flags() -> AbstractContextManager[None]:
    """Where an error or a warning concerns one of the options, add its flag."""
    return naming({name: [flag(name)] for name in reader_options()})


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def number(text: str) -> int | float:
    value = words.number(text)
    return float(text) if value is None else value  # inf is a number too
