"""What the commands say: our own notices, one line for an error, and nothing from dependencies."""

import argparse
import codecs
import gc
import io
import logging
import os
import sys
import textwrap
import threading
import traceback
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import NoReturn, Self, TextIO

from rp_torch import progress

_IN_ASCII = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "…": "...", "²": "^2", "₂": "2"}
_IN_ASCII |= {"“": '"', "”": '"', "’": "'"}


class Parser(argparse.ArgumentParser):
    """Raises its errors, so that they become one line like any other."""

    @classmethod
    def of_command(cls, usage: str, about: str, examples: str) -> Self:
        """A parser whose help keeps the layout of its texts, and that refuses abbreviated flags."""
        raw = argparse.RawDescriptionHelpFormatter
        return cls(
            usage.split()[0], usage, about, examples, formatter_class=raw, allow_abbrev=False
        )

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
    with any_encoding():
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
def any_encoding() -> Iterator[None]:
    """Spell out in ASCII what the encoding of standard output or standard error lacks."""
    codecs.register_error("rp_torch.spell_out", _spell_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="rp_torch.spell_out")
        yield


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(c, ascii(c)[1:-1]) for c in lacking), error.end


@contextmanager
def naming(spellings: Mapping[str, Sequence[str]]) -> Iterator[None]:
    """Add to errors and warnings how the `arguments` that they concern are typed."""

    def annotate(problem: object) -> None:
        arguments = getattr(problem, "arguments", ())
        typed = [word for name in arguments for word in spellings.get(name, ())]
        if typed and isinstance(problem, Exception):
            problem.add_note(f"(On the command line: {', '.join(typed)})")

    def show(message: Warning | str, *place: object, **more: object) -> None:
        annotate(message)
        plain(message, *place, **more)  # type: ignore[arg-type]

    plain, warnings.showwarning = warnings.showwarning, show
    try:
        yield
    except Exception as error:
        annotate(error)
        raise
    finally:
        warnings.showwarning = plain


@contextmanager
def stage(name: str, shown: bool = True) -> Iterator[None]:
    """On a terminal, show the name of work that has no steps to count, and a running clock."""
    if not (shown and sys.stderr.isatty()):
        yield
        return

    def tick() -> None:
        if not done.wait(0.5):
            with progress.bar(name, layout="{desc}: {elapsed}") as clock:
                while not done.wait(0.5):
                    clock.refresh()

    done = threading.Event()
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


@contextmanager
def large_imports() -> Iterator[None]:
    """Keep the garbage collector away from the million objects that torch and Lightning define.

    They live as long as the process. Searching them takes a fifth of the time of the imports, and
    about a second more as the process ends.

    As torch loads, OpenMP reads whether its idle threads sleep. By default they spin, which takes
    cores from the kernels, and makes a fit many times slower if another process wants one.
    """
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    n_modules, was_on = len(sys.modules), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > n_modules + 100:
            gc.freeze()
        if was_on:
            gc.enable()


@contextmanager
def plain_notices(stream: TextIO) -> Iterator[None]:
    """Print the package's notices on `stream`, and warnings without their source lines."""
    handler = _Notices(stream)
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


class _Notices(logging.StreamHandler):
    def emit(self, record: logging.LogRecord) -> None:
        progress.say(record.getMessage(), self.stream)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    text = " ".join([str(message), *getattr(message, "__notes__", [])])
    progress.say(f"Warning: {one_line(text)}", sys.stderr)
