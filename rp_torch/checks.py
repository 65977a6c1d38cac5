"""Checks of arguments, with one wording for their errors."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Collection
from numbers import Integral, Real

from rp_torch.errors import ArgumentError, ResultWarning
from rp_torch.memory import memory_limit

MOST_ENUMERATED = 20  # neurons, up to which a sum over all patterns is the default


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ArgumentError(
            f"Expected {name} to be a whole number from {minimum} up, got {value!r}.", name
        )
    return int(value)


def check_positive(name: str, value: object) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ArgumentError(f"Expected {name} to be a positive number, got {value!r}.", name)
    return float(value)


def check_probability(name: str, value: object) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ArgumentError(f"Expected {name} strictly between 0 and 1, got {value!r}.", name)
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(
            f"Expected {name} to be one of {', '.join(choices)}; got {value!r}.", name
        )
    return value


def check_memory(n_bytes: float, what: str, advice: str, *arguments: str) -> None:
    """Refuse work that cannot fit in the memory allowed, before any of it is allocated."""
    if n_bytes > 2**24 and n_bytes > 0.8 * (limit := memory_limit()):
        raise ArgumentError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {advice}",
            *arguments,
        )


def warn(warning: str | Warning, *arguments: str) -> None:
    """Warn, pointing at the line outside this package that led here."""
    frame, level = sys._getframe(), 1  # noqa: SLF001 (documented, and quicker than inspect)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rp_torch."):
        frame, level = frame.f_back, level + 1
    if isinstance(warning, str):
        warning = ResultWarning(warning, *arguments)
    warnings.warn(warning, stacklevel=level)


def check_options(
    owner: str,
    options: Collection[str],
    function: Callable[..., object],
    hidden: Collection[str] = (),
) -> None:
    """Refuse names in `options` that are not keyword-only arguments of `function`."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in hidden]
    if unknown := [name for name in options if name not in known]:
        raise ArgumentError(
            f"{owner} has no option {unknown[0]!r}. It takes {', '.join(known) or 'none'}.",
            unknown[0],
        )
