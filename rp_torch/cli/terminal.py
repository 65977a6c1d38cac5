"""What the commands say: our own notices, one line for an error, and nothing from dependencies."""

import argparse
import logging
import os
import sys
import textwrap
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TextIO


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they become one line like any other."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message[0].upper()}{message[1:]}. --help shows examples.")


def one_line(text: object) -> str:
    return " ".join(str(text).split())


def wants_traceback() -> bool:
    return os.environ.get("RP_TORCH_TRACEBACK") == "1"


def describe(error: BaseException) -> str:
    """An error as one line, with its notes. One that no check foresaw is named as such."""
    if isinstance(error, OSError) and error.filename:
        text = f"{error.strerror}: {error.filename}. Check the path and its permissions."
    elif isinstance(error, ValueError | OSError | ImportError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "The machine ran out of memory. Use fewer neurons, patterns or projections."
    else:
        brief = textwrap.shorten(str(error), 400, placeholder=" …")  # some hold a whole log
        text = f"{type(error).__name__}: {brief} (RP_TORCH_TRACEBACK=1 shows where this arose.)"
    return one_line(" ".join([text, *getattr(error, "__notes__", [])]))


@contextmanager
def errors_as_one_line() -> Iterator[None]:
    """Turn an error into one line and exit code 1, and Ctrl-C into exit code 130."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        print(one_line(interrupt) or "Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    except Exception as error:
        if wants_traceback():
            traceback.print_exc()
        print(f"Error: {describe(error)}", file=sys.stderr)
        raise SystemExit(1) from None


@contextmanager
def plain_notices(stream: TextIO) -> Iterator[None]:
    """Print the package's notices on `stream`, and warnings without their source lines."""
    handler = logging.StreamHandler(stream)
    ours = logging.getLogger("rp_torch")
    before = ours.level, ours.propagate
    ours.addHandler(handler)
    ours.setLevel(logging.INFO)
    ours.propagate = False
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):  # addressed to programmers
                warnings.simplefilter("ignore", category)
            warnings.showwarning = _show_warning
            yield
    finally:
        ours.removeHandler(handler)
        ours.setLevel(before[0])
        ours.propagate = before[1]


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {one_line(message)}", file=sys.stderr)


def as_text_cell(value: Any) -> Any:
    """`value` for a CSV cell, with an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
