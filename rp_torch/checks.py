"""Checks of arguments, with one wording for their errors."""

import math
import sys
import warnings
from collections.abc import Collection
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
