"""Progress bars. They go to standard error, and disappear when their work ends."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO, TypeAlias, TypeVar

from tqdm import tqdm

T = TypeVar("T")
Bar: TypeAlias = tqdm

_SHOWN = ContextVar("progress", default=False)


def bar(name: str, shown: bool | None = True, *, layout: str | None = None, **counts: int) -> Bar:
    """A count of steps, or a line in tqdm's format `layout`. None shows it only on a terminal."""
    hidden = None if shown is None else not shown
    return tqdm(desc=name, bar_format=layout, unit="step", leave=False, disable=hidden, **counts)


@contextmanager
def showing(shown: bool = True) -> Iterator[None]:
    """Let `steps` draw bars inside this block."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def steps(items: Iterable[T], name: str) -> Iterable[T]:
    """`items`, with a bar once they have taken a second, if bars are shown."""
    return tqdm(items, name, leave=False, delay=1, unit="step") if _SHOWN.get() else items


def say(line: str, stream: TextIO) -> None:
    """Print a line above the bars, not through them."""
    tqdm.write(line, stream)
    stream.flush()
