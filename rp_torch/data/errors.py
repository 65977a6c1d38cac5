"""What the readers raise."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from rp_torch.errors import ArgumentError


class Alternative(NamedTuple):
    """Another way to read a source."""

    options: Mapping[str, object]  # of `load_raster`, which choose it
    meaning: str


class ReadError(ArgumentError):
    """A source cannot be read as asked. If it has several readings, `alternatives` lists them."""

    def __init__(
        self, message: str, *arguments: str, alternatives: Sequence[Alternative] = ()
    ) -> None:
        super().__init__(message, *arguments)
        self.alternatives = tuple(alternatives)


class MissingExtraError(ReadError, ImportError):
    """The format needs a library that is not installed."""


def needs_extra(what: str, extra: str) -> str:
    return f"Reading {what} needs the extra {extra!r}: pip install 'rp-torch[{extra}]'."


def require(module: str, extra: str, what: str) -> ModuleType:
    """Import the optional library that reads `what`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(needs_extra(what, extra)) from error


def damaged(kind: str, cause: Exception | str) -> ReadError:
    detail = " ".join(str(cause).split())[:120] or type(cause).__name__
    return ReadError(f"This {kind} file is truncated or damaged ({detail}). Copy or save it again.")


@contextmanager
def decoding(kind: str, ours: type[ValueError] = ArgumentError) -> Iterator[None]:
    """Libraries fail in many ways on a broken file. Make each of them a `ReadError`."""
    try:
        yield
    except (ours, Warning):
        raise
    except PermissionError as error:
        raise ReadError(f"{error.filename} may not be read. Check its permissions.") from error
    except BlockingIOError as error:
        raise ReadError("Another program is writing to this file. Close it there.") from error
    except MemoryError as error:
        raise ReadError(
            f"This {kind} file needs more memory than there is, or is damaged. Save a part of it."
        ) from error
    except Exception as error:
        raise damaged(kind, error) from error


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the name of a file before the errors that arise while it is read."""
    try:
        yield
    except ArgumentError as error:
        error.args = (f"{path.resolve().name}: {error}",)
        raise
    except ValueError as error:
        raise ReadError(f"{path.resolve().name}: {error}") from error
