"""Checks of the settings that both studies take, and their random numbers."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch

from rp_torch import seeding
from rp_torch.checks import check_count
from rp_torch.errors import ArgumentError


def check_number(name: str, value: float, *, least: float = -math.inf) -> None:
    """Refuse anything but a finite number of at least `least`."""
    if not isinstance(value, Real) or not math.isfinite(value) or value < least:
        bound = f", {least:g} or more" if math.isfinite(least) else ""
        raise ArgumentError(f"Expected {name} to be a finite number{bound}, got {value!r}.", name)


def check_list(name: str, values: Sequence) -> None:
    """Refuse an empty list, and a single value where a list belongs."""
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise ArgumentError(
            f"Expected {name} to be a list in [brackets], not empty, got {values!r}.", name
        )


def check_counts(name: str, values: Sequence[int]) -> list[int]:
    """Return a list of positive whole numbers in rising order, without repeats."""
    check_list(name, values)
    return sorted({check_count(name, value) for value in values})


def make_generator(seed: int | torch.Generator | None) -> torch.Generator:
    """Return a private generator: seeded, from torch's for None, or the one that was passed in."""
    if isinstance(seed, torch.Generator):
        return seed
    return torch.Generator().manual_seed(seeding.resolve(seed))


def spawn_seeds(seed: int | None, count: int) -> list[int]:
    """Derive independent seeds, one per repeat or condition."""
    return np.random.SeedSequence(seeding.resolve(seed)).generate_state(count).tolist()


def random_signs(shape: tuple[int, ...], generator: torch.Generator) -> torch.Tensor:
    """Return −1.0 or +1.0 with equal odds."""
    return 2.0 * torch.randint(2, shape, generator=generator) - 1.0
