"""The Wiener filter: a ridge regression on the spike counts in and around each bin.

It reads the bin itself, eight windows before it and four after it. They come in that order, so
that the filter of each mode is a leading block of one system of equations. A window never reaches
beyond its segment: the bins that it lacks count as the mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg

from rp_torch.data.folds import splits_needed
from rp_torch.decoding.grid import Lattice
from rp_torch.models.drives.base import batches
from rp_torch.optim.search import GridSearch, best_of

EARLIER, LATER = 8, 4
N_WINDOWS = {"smoothed": 1 + EARLIER + LATER, "causal": 1 + EARLIER, "alone": 1}
MOST_INPUTS = 200  # more neurons are reduced to so many principal components
_WIDTHS = (1, 2, 4, 8, 16, 32, 64)  # of a window, in bins
_PENALTIES = GridSearch([4.0**k for k in range(-5, 4)], 4.0**-2)  # relative to the inputs' variance


class Windows:
    """The sums of a recording's counts over windows of bins.

    Args:
        counts: `[bins, neurons]`, or their principal components.
        segments: `[bins]`, rising by 1 where a segment begins.
        means: each neuron's mean count in training, which is subtracted.
    """

    def __init__(self, counts: np.ndarray, segments: np.ndarray, means: np.ndarray) -> None:
        dtype = counts.dtype
        if dtype.kind != "f":  # the totals may overflow, which leaves their differences exact
            dtype = np.min_scalar_type(_WIDTHS[-1] * int(counts.max()))
        self.totals = np.zeros((len(counts) + 1, counts.shape[1]), dtype)
        np.cumsum(counts, axis=0, dtype=dtype, out=self.totals[1:])
        self.first, self.end = (np.searchsorted(segments, segments, s) for s in ("left", "right"))
        self.means = means.astype(np.float32)

    def around(self, rows: np.ndarray, width: int, n_windows: int) -> np.ndarray:
        """The first `n_windows` sums for each of `rows`, `float32 [rows, windows, neurons]`."""
        offsets = np.r_[0, -width * np.arange(1, EARLIER + 1), 1 + width * np.arange(LATER)]
        starts = rows[:, None] + offsets[:n_windows]
        stops = starts + np.r_[1, [width] * (n_windows - 1)].astype(np.intp)
        starts, stops = np.clip([starts, stops], self.first[rows, None], self.end[rows, None])
        lengths = (stops - starts).astype(np.float32)[..., None]
        return (self.totals[stops] - self.totals[starts]).astype(np.float32) - lengths * self.means

    def shifted(self, values: np.ndarray, rows: np.ndarray, shift: int) -> np.ndarray:
        """`values` so many bins after each of `rows`, or at the edge of its segment."""
        return values[np.clip(rows + shift, self.first[rows], self.end[rows] - 1)]


@dataclass(frozen=True)
class Wiener:
    """A fitted filter. Its first outputs are the grid's `coordinates` of the covariate.

    Attributes:
        width: the bins in a window.
        means: `[neurons]`, the mean counts in training.
        weights: `[windows, neurons, outputs]`.
        bias: `[outputs]`.
    """

    width: int
    means: np.ndarray
    weights: np.ndarray
    bias: np.ndarray

    def outputs(self, counts: np.ndarray, segments: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`[rows, outputs]`, for a recording as `Windows` takes it."""
        windows, n_windows = Windows(counts, segments, self.means), len(self.weights)
        weights = self.weights.reshape(-1, len(self.bias))
        parts = [
            windows.around(batch, self.width, n_windows).reshape(len(batch), -1) @ weights
            for batch in batches(rows, max(2**20 // len(weights), 1))
        ]
        return np.concatenate(parts) + self.bias

    def first(self, n_outputs: int) -> "Wiener":
        """The filter of the first outputs alone."""
        return Wiener(self.width, self.means, self.weights[..., :n_outputs], self.bias[:n_outputs])


class CrossFitted(NamedTuple):
    """A filter fitted to all bins, and each bin's outputs from a fit to the other folds."""

    wiener: Wiener
    outputs: np.ndarray


def bins_needed(n_neurons: int) -> int:
    """How many bins of a long recording to fit, so that their inputs take at most 200 MB."""
    return min(2**15, 3 * 2**24 // (N_WINDOWS["smoothed"] * min(n_neurons, MOST_INPUTS)))


def fit_wiener(
    grid: Lattice,
    counts: np.ndarray,
    values: np.ndarray,
    segments: np.ndarray,
    folds: np.ndarray,
    rows: np.ndarray,
) -> dict[str, CrossFitted]:
    """For each mode, the filter of `values [bins, dimensions]`, fitted at `rows`.

    The width of the windows and each mode's penalty are those with the least error on held-out
    folds. Beside the covariate, a filter predicts its distance from its median, such as the speed
    of a hand, and its earlier and later values, which tell where a movement is going.
    """
    means, places = counts.mean(0), grid.coordinates(values)
    # The edge of a fold ends a segment too, so that no window reads a bin of another fold.
    pieces = np.r_[0, np.cumsum((np.diff(segments) != 0) | (np.diff(folds) != 0))]
    if (basis := _components(counts, means)) is None:
        windows = Windows(counts, pieces, means)
    else:
        parts = np.array_split(counts, 1 + len(counts) // 512)
        scores = np.concatenate([(part - means).astype(np.float32) @ basis for part in parts])
        windows = Windows(scores, pieces, np.zeros(basis.shape[1]))
    distance = np.linalg.norm(places[rows] - np.median(places[rows], axis=0), axis=1)
    order = np.argsort(folds[rows], kind="stable")
    edges = np.flatnonzero(np.diff(folds[rows][order])) + 1
    best: tuple[float, int, _Ridge] | None = None

    def score(width: float) -> float:
        nonlocal best
        width, inputs = int(width), []
        for part in np.split(rows[order], edges):
            sums = [windows.around(b, width, N_WINDOWS["smoothed"]) for b in batches(part, 128)]
            inputs.append(np.concatenate(sums))
        shifted = [windows.shifted(places, rows, k * LATER * width) for k in (-1, 1)]
        targets = np.column_stack([places[rows], distance, *shifted])
        ridge = _Ridge(inputs, np.split(targets[order], edges), places.shape[1])
        its = max(ridge.search("smoothed").values())
        if best is None or its > best[0]:
            best = its, width, ridge
        return its

    # The search starts from windows that hold up to one spike of a neuron, and fit into a segment.
    widest = min(1 / (means.mean() + 1e-9), np.median(windows.end - windows.first) / (2 * EARLIER))
    start = max((width for width in _WIDTHS if width <= widest), default=_WIDTHS[0])
    GridSearch(_WIDTHS, start, min_gain=0.005).run(score)
    assert best is not None
    (_, width, ridge), fitted = best, {}
    for mode, n_windows in N_WINDOWS.items():
        penalty = best_of(ridge.search(mode))
        weights, bias = ridge.solve(mode, penalty, None)
        weights = weights.reshape(n_windows, -1, len(bias))
        wiener = Wiener(width, means, weights if basis is None else basis @ weights, bias)
        outputs = np.concatenate([ridge.held_out(mode, penalty, k) for k in range(len(edges) + 1)])
        fitted[mode] = CrossFitted(wiener, outputs[np.argsort(order)])
    return fitted


def _components(counts: np.ndarray, means: np.ndarray) -> np.ndarray | None:
    """The leading principal axes `[neurons, MOST_INPUTS]`, or None if the neurons are few."""
    if len(means) <= MOST_INPUTS:
        return None
    sample = torch.from_numpy(counts[:: 1 + len(counts) // 4096] - means).float()
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return torch.svd_lowrank(sample, min(MOST_INPUTS, len(sample)))[2].numpy()


class _Ridge:
    """The normal equations of each fold, from which any folds can be fitted.

    Args:
        inputs, targets: for each fold, `[bins, windows, inputs]` and `[bins, outputs]`.
        n_scored: how many of the first outputs a penalty is judged by.
    """

    def __init__(self, inputs: list[np.ndarray], targets: list[np.ndarray], n_scored: int) -> None:
        self.n_inputs, self.n_scored, self.targets = inputs[0].shape[2], n_scored, targets
        self.inputs = [np.c_[np.ones(len(x), x.dtype), x.reshape(len(x), -1)] for x in inputs]
        self.grams = [x.T @ x for x in self.inputs]
        self.products = [x.T @ y.astype(x.dtype) for x, y in zip(self.inputs, targets, strict=True)]
        self.gram, self.product = np.sum(self.grams, axis=0), np.sum(self.products, axis=0)
        self.searched: dict[str, dict[float, float]] = {}
        self.variance = np.concatenate(targets)[:, :n_scored].var(0).sum() + 1e-12

    def solve(
        self, mode: str, penalty: float, without: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The weights `[windows × inputs, outputs]` and the bias, leaving out one fold or none."""
        size = 1 + N_WINDOWS[mode] * self.n_inputs
        gram, product = self.gram[:size, :size].astype(np.float64), self.product[:size]
        if without is not None:
            gram -= self.grams[without][:size, :size]
            product = product - self.products[without][:size]
        inputs = np.arange(1, size)
        gram[inputs, inputs] += penalty * gram[inputs, inputs].mean() + 1e-3
        factor = linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
        solution = linalg.cho_solve(factor, product, check_finite=False).astype(np.float32)
        return solution[1:], solution[0]

    def held_out(self, mode: str, penalty: float, fold: int) -> np.ndarray:
        weights, bias = self.solve(mode, penalty, fold)
        return self.inputs[fold][:, 1 : 1 + len(weights)] @ weights + bias

    def search(self, mode: str) -> dict[float, float]:
        """The held-out R² of each penalty that was tried."""
        n_folds = min(splits_needed(sum(map(len, self.targets))), len(self.targets))

        def score(penalty: float) -> float:
            errors = [self.held_out(mode, penalty, k) - self.targets[k] for k in range(n_folds)]
            squares = np.square(np.concatenate(errors)[:, : self.n_scored])
            return float(1 - squares.mean(0).sum() / self.variance)

        if mode not in self.searched:
            self.searched[mode] = _PENALTIES.run(score)
        return self.searched[mode]
