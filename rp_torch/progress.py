"""Progress bars for stages that turn out to be slow."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_SHOWN = ContextVar("progress", default=False)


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
