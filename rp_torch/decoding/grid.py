"""The values among which a decoder chooses."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rp_torch.errors import ArgumentError
from rp_torch.models.drives.splines import Axis

# The fewest and the most points along each axis, by the number of axes.
_POINTS = {1: (120, 1024), 2: (32, 48), 3: (12, 16)}


class Lattice:
    """Evenly spaced values of a quantity. Each axis's `size` is its number of points."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.shape = tuple(axes), tuple(axis.size for axis in axes)
        self.low = np.array([axis.low for axis in axes])
        self.extent = np.array([axis.high - axis.low for axis in axes])
        self.wraps = np.array([axis.is_periodic for axis in axes])
        self.spacing = self.extent / (np.array(self.shape) - ~self.wraps)

    @classmethod
    def under(cls, splines: Sequence[Axis]) -> "Lattice":
        """A lattice that is finer than these splines, unless that would take too many points."""
        fewest, most = _POINTS[len(splines)]
        return cls([a._replace(size=min(max(fewest, a.size * 3 // 2), most)) for a in splines])

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def points(self) -> np.ndarray:
        """`[points, dimensions]`, with the last dimension running fastest."""
        return self.low + self.spacing * np.indices(self.shape).reshape(len(self.shape), -1).T

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The index of the point nearest to each of `values [rows, dimensions]`."""
        cells = np.rint((values - self.low) / self.spacing).astype(np.intp)
        cells = np.where(self.wraps, cells % self.shape, cells)
        return np.ravel_multi_index(tuple(cells.T), self.shape, mode="clip")

    def offsets(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """`end − start`, the short way round where an axis wraps."""
        steps = np.subtract(end, start, dtype=np.float64)
        return steps - self.wraps * self.extent * np.rint(steps / self.extent)

    def errors(self, estimate: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.offsets(estimate, values), axis=1)

    def estimate(self, posterior: np.ndarray) -> np.ndarray:
        """The mean, `[rows, dimensions]`, which on an axis that wraps is the circular one."""
        return self.from_coordinates(posterior @ self._places.astype(posterior.dtype))

    @cached_property
    def _places(self) -> np.ndarray:
        return self.coordinates(self.points)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """`values [rows, dimensions]` in a space with no wrap, where every axis has the length 1.

        An angle takes two coordinates on a circle, of which the second ones come last.
        """
        places = (values - self.low) / self.extent
        circle = np.exp(2j * math.pi * places) / (2 * math.pi)
        return np.c_[np.where(self.wraps, circle.real, places), circle.imag[:, self.wraps]]

    def from_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`. Further columns are ignored."""
        places, rest = np.split(coordinates.astype(np.float64), [len(self.axes)], axis=1)
        angles = np.arctan2(rest[:, : self.wraps.sum()], places[:, self.wraps])
        places[:, self.wraps] = angles / (2 * math.pi) % 1
        return self.low + self.extent * places

    def diffusion(self, widths: ArrayLike) -> list[np.ndarray]:
        """For each axis, the matrix of a random step with an SD of so many cells.

        It solves the heat equation on the lattice, and so has that SD even below one cell.
        """
        each = zip(self.axes, np.broadcast_to(widths, len(self.axes)).tolist(), strict=True)
        return [_diffusion(axis.size, axis.is_periodic, width) for axis, width in each]

    def blurred(self, masses: np.ndarray, widths: ArrayLike) -> np.ndarray:
        """`masses [rows, points]` after a step of `diffusion`."""
        array = masses.reshape(-1, *self.shape)
        for matrix in self.diffusion(widths):  # each axis in turn goes to the end
            array = np.tensordot(array, matrix, (1, 0))
        return array.reshape(masses.shape)


@lru_cache(maxsize=8)
def _diffusion(size: int, is_periodic: bool, width: float) -> np.ndarray:
    rates, modes = _modes(size, is_periodic)
    matrix = (modes * np.exp(rates * width**2 / 2)) @ modes.T
    return np.where(matrix > 1e-7, matrix, 0).astype(np.float32)


@lru_cache(maxsize=4)
def _modes(size: int, is_periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of the Laplacian of a line or a ring."""
    links = np.eye(size, k=1)
    links[-1, 0] = is_periodic
    links += links.T
    return linalg.eigh(links - np.diag(links.sum(1)))


class Categories:
    """Sorted names or numbers, with no distance between them."""

    def __init__(self, values: ArrayLike) -> None:
        self.points = np.asarray(values)[:, None]

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The index of each of `values [rows, 1]`, or −1 for an unknown one."""
        index = np.searchsorted(self.points[:, 0], values[:, 0]).clip(max=len(self) - 1)
        return np.where(self.points[index, 0] == values[:, 0], index, -1)

    def errors(self, estimate: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (estimate != values)[:, 0].astype(np.float64)

    def estimate(self, posterior: np.ndarray) -> np.ndarray:
        """The most probable category, `[rows, 1]`."""
        return self.points[posterior.argmax(1)]


Grid = Lattice | Categories


def as_rows(grid: Grid, values: ArrayLike, n_rows: int) -> np.ndarray:
    """True values of the covariate as `[rows, dimensions]`, unless they are not like the grid's."""
    array, shape = np.asarray(values), (n_rows, grid.points.shape[1])
    if array.shape[:1] != shape[:1] or array.size != math.prod(shape):
        raise ArgumentError(f"Expected truth of shape {shape}, got {array.shape}.", "truth")
    if (array.dtype.kind in "USO") != (grid.points.dtype.kind == "U"):
        like = grid.points[0, 0].item()
        raise ArgumentError(f"Expected truth like {like!r}, got {array.dtype.name}.", "truth")
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise ArgumentError("The truth holds NaN or infinity. Leave those bins out.", "truth")
    return array.reshape(shape)


def is_covered(posterior: np.ndarray, index: np.ndarray, level: float) -> np.ndarray:
    """Whether each row's `index` is among the fewest points that hold `level` of its mass."""
    own = posterior[np.arange(len(index)), index]
    return (np.einsum("tg,tg->t", posterior, posterior > own[:, None]) < level) & (index >= 0)
