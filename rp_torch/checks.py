"""Checks of arguments, with one wording for their errors."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import psutil


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"Expected {name} to be a whole number from {minimum} up, got {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"Expected {name} to be a positive number, got {value!r}.")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    """`value` as a float, if it lies strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"Expected {name} strictly between 0 and 1, got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Expected {name} to be one of {', '.join(choices)}; got {value!r}.")
    return value


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit in this machine's memory, before any of it is allocated."""
    total = psutil.virtual_memory().total
    if n_bytes > 0.8 * total:
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{total / 1e9:,.0f} GB. {advice}"
        )


def warn(message: str) -> None:
    """Warn, pointing at the line outside this package that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rp_torch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def check_options(
    owner: str, options: Collection[str], function: Callable[..., Any], hidden: Collection[str] = ()
) -> None:
    """Refuse names in `options` that are not keyword-only arguments of `function`."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in hidden]
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"{owner} has no option {unknown[0]!r}. It takes {', '.join(known) or 'none'}."
        )
