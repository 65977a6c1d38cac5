"""The drive of the past."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory
from rp_torch.errors import ArgumentError
from rp_torch.kernels import drives as kernels
from rp_torch.models.drives.base import Context, Drive, batches, zeros
from rp_torch.models.drives.terms import AtRows, Curvature, Solve, Term

_USUAL = 0.9  # the quantile of a neuron's counts at which it is read no further
_HIGHEST = 255  # the same limit before a fit
_DROPOUT = 0.15
_FAN_IN = 400  # the most inputs of a hidden unit that keep their full size
_SPARSE = 2**21  # from this many couplings, only those of the neurons that fired are read
_MOST_CORRELATED = 2048  # counts whose whole covariance is worth its cost as a preconditioner


class History(Drive):
    """Logits from the spikes in windows of earlier bins.

    With c[k, j] the count of neuron j in window k, over the root of the window's width,

        logit_i = bias_i + Σ_k own[k, i] c[k, i] + Σ_kj coupling[k, j, i] c[k, j] + hidden(c)_i

    Before the first bin of a trial, and after a gap, the past is silent. In a model of counts a bin
    with n spikes adds log₂(1 + n) to c, where n stops at the neuron's 90th percentile in the
    training data, or at 1 if that is 0. Otherwise a burst would raise the rate that prolongs it,
    and a simulation would explode.

    Args:
        n_neurons: the width of a pattern.
        edges: the last lag of each window, in bins. The default gives the lags 1, 2, 3–4, 5–8,
            9–16 and 17–32.
        coupled: whether everyone's past counts, and not just each neuron's own.
        hidden: the units of a hidden layer that sees everyone's past, or 0 for none.

    Example:
        >>> rp.drives.History(10, edges=(1, 4)).filters().shape
        torch.Size([4, 10, 10])
    """

    n_neurons: int
    bias: nn.Parameter
    ceiling: Tensor | None

    def __init__(
        self,
        n_neurons: int,
        edges: Iterable[int] = (1, 2, 4, 8, 16, 32),
        *,
        coupled: bool = True,
        hidden: int = 0,
    ) -> None:
        super().__init__(n := check_count("n_neurons", n_neurons))
        self.edges = _check_edges(edges)
        self.reach, self.coupled = self.edges[-1], bool(coupled)
        self.hidden = check_count("hidden", hidden, minimum=0)
        self.scales = (np.diff(self.edges, prepend=0) ** -0.5).astype(np.float32)
        k = len(self.edges)
        check_memory(
            16 * k * n * (n * self.coupled + 4 * self.hidden),
            f"The past of {n:,} neurons",
            "Use coupled=False, fewer edges or fewer hidden units.",
            "coupled",
        )
        self.bias, self.own = zeros(n), zeros(k, n)
        self.coupling = zeros(k, n, n) if self.coupled else None
        self.layer = _HiddenLayer(k * n, self.hidden, n) if self.hidden else None
        self.dropout = _DROPOUT if self.hidden else 0.0
        self.register_buffer("ceiling", None)  # of each neuron's count, once fitted to counts
        self.register_load_state_dict_pre_hook(History._make_room)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["_buffers"].setdefault("ceiling", None)  # earlier releases pickled none
        super().__setstate__(state)

    def forward(self, counts: Tensor) -> Tensor:
        """Returns logits from scaled counts: `[batch, windows, neurons]` → `[batch, neurons]`."""
        logits, flat = self.bias + (counts * self.own).sum(-2), counts.flatten(-2)
        if self.coupling is not None:
            logits = logits + _product(flat, self.coupling.flatten(0, 1))
        return logits if self.layer is None else logits + self.layer(flat, self.dropout)

    def filters(self) -> Tensor:
        """Returns what a spike adds to the logits, `[lags, source, target]`.

        The first row is lag 1, and the diagonal holds each neuron's effect on itself. The hidden
        layer is left out.
        """
        with torch.no_grad():
            weights = torch.diag_embed(self.own) + (0 if self.coupling is None else self.coupling)
            weights *= torch.from_numpy(self.scales).to(weights)[:, None, None]
            return weights[np.searchsorted(self.edges, np.arange(1, self.reach + 1))]

    def inputs(self, context: Context, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(self.counts(context, rows)).to(self.own)

    def counts(self, context: Context, rows: np.ndarray) -> np.ndarray:
        """Returns the scaled counts before these rows, `float32 [rows, windows, neurons]`.

        :meta private:
        """
        context, rows = context.past(rows)
        edges, levels = np.array(self.edges), None if context.counts is None else self.levels()
        work = np.empty(self.n_neurons, np.uint16 if levels is None else np.float32)
        out = np.empty((len(rows), len(edges), self.n_neurons), np.float32)
        past = context.observed, levels, context.depth
        kernels.count_windows(*past, rows, edges, self.scales, work, out)
        return out

    def levels(self) -> np.ndarray:
        """Returns what a bin adds to c for each count, `[neurons, counts]`, the last for all above.

        :meta private:
        """
        if self.ceiling is None:
            ceiling = np.full(self.n_neurons, _HIGHEST)
        else:
            ceiling = self.ceiling.float().numpy(force=True)
        counts = np.minimum.outer(ceiling, np.arange(ceiling.max() + 1))
        return np.log2(1 + counts, dtype=np.float32)

    def reset(self, context: Context) -> None:
        self.ceiling = None
        if context.counts is not None:
            usual = np.quantile(context.counts, _USUAL, axis=0, method="lower")
            self.ceiling = torch.from_numpy(usual.clip(min=1)).to(self.bias)
        if self.layer is not None:
            rows = np.unique(np.linspace(0, len(context) - 1, 8192).astype(np.intp))
            self.layer.reset(self.inputs(context, part).flatten(1) for part in batches(rows, 512))

    def terms(self, context: Context) -> list[Term]:
        if context.unbroken is not None:
            whole, places = context.unbroken
            return [AtRows(term, places) for term in self.terms(whole)]
        spikes = _list_spikes(context.patterns)
        terms: list[Term] = [_Own(self.own, self, context, spikes)]
        if self.coupling is not None:
            terms.append(_Coupling(self.coupling, self, context, spikes))
        return terms

    def rebuild_settings(self) -> dict[str, Any]:
        return {
            "n_neurons": self.n_neurons,
            "edges": list(self.edges),
            "coupled": self.coupled,
            "hidden": self.hidden,
        }

    def _make_room(self, state: Mapping[str, Tensor], prefix: str, *_: object) -> None:
        self.ceiling = torch.empty_like(self.bias) if f"{prefix}ceiling" in state else None


def mean_history(members: Sequence[History]) -> History:
    """The drive whose logits are the mean of those of like drives, fitted to one recording.

    Their hidden layers stand side by side in it.
    """
    settings = members[0].rebuild_settings()
    mean = History.from_settings(settings | {"hidden": len(members) * members[0].hidden})
    states, state = [member.state_dict() for member in members], {}
    for name in states[0]:
        values = [its[name] for its in states]
        if name in ("layer.first", "layer.offset"):
            state[name] = torch.cat(values, dim=-1)
        elif name == "layer.second":
            state[name] = torch.cat(values) / len(values)
        else:
            state[name] = torch.stack(values).mean(0)
    mean.load_state_dict(state)
    return mean


class _HiddenLayer(nn.Module):
    """One layer of rectified units on standardized counts. Its output starts at zero."""

    mean: Tensor
    gain: Tensor

    def __init__(self, n_inputs: int, n_hidden: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_inputs))
        self.register_buffer("gain", torch.ones(n_inputs))
        self.first, self.second = zeros(n_inputs, n_hidden), zeros(n_hidden, n_outputs)
        self.offset = zeros(n_hidden)
        self._draw(torch.Generator().manual_seed(0))  # a fit draws them anew, from its own seed

    def forward(self, counts: Tensor, dropout: float) -> Tensor:
        units = torch.addmm(self.offset, (counts - self.mean).mul_(self.gain), self.first).relu_()
        if self.training:  # in half the time of torch's own dropout
            units = units * torch.rand_like(units).gt_(dropout).div_(1 - dropout)
        return units @ self.second

    @torch.no_grad()
    def reset(self, samples: Iterable[Tensor]) -> None:
        moments = [torch.stack([part.mean(0), part.square().mean(0)]) for part in samples]
        mean, square = torch.stack(moments).mean(0)
        variance = (square - mean**2).clamp(min=0)
        self.mean.copy_(mean)
        # Rare spikes stay small. So do many inputs, since Adam's steps on their weights add up.
        damping = min(1, _FAN_IN / len(mean)) ** 0.75
        self.gain.copy_(damping * (variance + variance.mean() + 1e-6).rsqrt())
        self.second.zero_()
        self.offset.zero_()
        self._draw(None)
        self.first.div_(damping)

    def _draw(self, generator: torch.Generator | None) -> None:
        drawn = torch.randn(self.first.shape, generator=generator, device="cpu")
        self.first.detach().copy_(drawn * 0.5 / len(drawn) ** 0.5)


def _product(counts: Tensor, weights: Tensor) -> Tensor:
    if weights.numel() < _SPARSE:
        return counts @ weights
    rows, columns = counts.nonzero(as_tuple=True)
    offsets = torch.searchsorted(rows.contiguous(), torch.arange(len(counts), device=rows.device))
    return nn.functional.embedding_bag(
        columns, weights, offsets, mode="sum", per_sample_weights=counts[rows, columns]
    )


def _check_edges(edges: Iterable[int]) -> tuple[int, ...]:
    lags = tuple(check_count("edges", e) for e in edges) if isinstance(edges, Iterable) else ()
    if not lags or any(a >= b for a, b in pairwise(lags)) or lags[-1] >= 2**16:
        raise ArgumentError(
            f"Expected edges to be rising lags below 65,536, such as (1, 2, 4), got {edges!r}.",
            "edges",
        )
    return lags


def _list_spikes(patterns: np.ndarray) -> np.ndarray:
    """Each spike's bin and neuron, `int32 [spikes, 2]` in time order."""
    places = np.divmod(np.flatnonzero(patterns.view(bool)), patterns.shape[1])
    return np.stack(places, axis=1, dtype=np.int32, casting="unsafe")


class _Windows(Term):
    """Weights on the counts, encoded as the change when a spike crosses a window's edge."""

    def __init__(
        self,
        parameter: nn.Parameter,
        drive: History,
        context: Context,
        spikes: np.ndarray,
    ) -> None:
        super().__init__(parameter)
        self.drive, self.context, self.spikes = drive, context, spikes
        self.heights: np.ndarray | None = None
        if context.counts is not None:
            levels, counts = drive.levels(), context.counts[spikes[:, 0], spikes[:, 1]]
            self.heights = levels[spikes[:, 1], counts.clip(max=levels.shape[1] - 1)]
        self.starts = np.r_[0, np.cumsum(np.bincount(spikes[:, 0], minlength=len(context)))]
        self.crossings, self.scales = np.r_[0, drive.edges] + 1, drive.scales[:, None, None]

    def encode(self, weights: np.ndarray) -> np.ndarray:
        weights = np.ascontiguousarray(weights)
        scaled = weights.reshape(len(self.scales), -1, weights.shape[-1]) * self.scales
        return np.diff(scaled, axis=0, prepend=np.float32(0), append=np.float32(0))

    def decode(self, sums: np.ndarray) -> np.ndarray:
        return ((sums[:-1] - sums[1:]) * self.scales).reshape(self.size, -1)

    def add(self, encoded: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray) -> None:
        kernels.add_changes(*self._arguments(rows, neurons), encoded, np.zeros_like(out), out)

    def collect(
        self, values: np.ndarray, rows: slice, neurons: np.ndarray, out: np.ndarray
    ) -> None:
        kernels.collect_changes(*self._arguments(rows, neurons), values.copy(), out)

    def _arguments(self, rows: slice, neurons: np.ndarray) -> tuple[object, ...]:
        depth = self.context.depth
        origin = rows.start - min(depth[rows.start], self.drive.reach)
        seen = slice(self.starts[origin], self.starts[rows.stop])
        heights = None if self.heights is None else self.heights[seen]
        return self.spikes[seen], heights, depth, self.crossings, self._columns(neurons), rows.start

    def _columns(self, neurons: np.ndarray) -> np.ndarray:
        return np.empty(0, np.int32)


class _Own(_Windows):
    """Each neuron's own past. The weights are few, so their Hessian is exact."""

    name, strength, is_pooled = "own past", 0.1, True

    def _columns(self, neurons: np.ndarray) -> np.ndarray:
        columns = np.full(self.drive.n_neurons, -1, np.int32)
        columns[neurons] = np.arange(len(neurons))
        return columns

    def products(self, variances: np.ndarray, rows: slice, neurons: np.ndarray) -> np.ndarray:
        counts = np.zeros((len(neurons), self.size, len(variances)), np.float32)
        kernels.own_counts(*self._arguments(rows, neurons), counts)
        sums = (counts * np.ascontiguousarray(variances.T)[:, None]) @ counts.mT
        return np.moveaxis(sums, 0, -1) * self.scales * self.scales[:, 0]

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        hessian = np.moveaxis(curvature.second, -1, 0)
        first = curvature.first.T.astype(np.float64)
        hessian = (
            hessian * 1.001 - first[:, :, None] * first[:, None] / curvature.total[:, None, None]
        )
        inverse = np.linalg.inv(hessian + np.diag(strength[:, 0])).astype(np.float32)
        return lambda gradient: np.einsum("ikl,li->ki", inverse, gradient)


class _Coupling(_Windows):
    """Everyone's past. A neuron's Hessian is about its variance times the counts' covariance."""

    name = "coupling"

    def __init__(
        self, parameter: nn.Parameter, drive: History, context: Context, spikes: np.ndarray
    ) -> None:
        super().__init__(parameter, drive, context, spikes)
        self.strength = max(50.0, 1e4 * self.size / len(context))  # a weak one would overfit slowly

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The covariance's eigenvalues and eigenvectors; for many counts, just ⟨c²⟩ / ⟨c⟩."""
        bins = np.r_[0, self.spikes[:, 0]]  # they count by their spikes, as in the Hessian
        rows = bins[np.linspace(0, len(bins) - 1, min(len(bins), 8192)).astype(np.intp)]
        rows = rows.astype(np.intp)
        is_small = self.size <= _MOST_CORRELATED
        total, squares = 0.0, 0.0
        for part in batches(rows, 1024):
            counts = self.drive.counts(self.context, part).reshape(len(part), -1)
            total = total + counts.sum(axis=0, dtype=np.float64)
            squares = squares + (counts.T @ counts if is_small else np.square(counts).sum(axis=0))
        mean, squares = np.divide(total, len(rows)), np.divide(squares, len(rows))
        if not is_small:
            return ((squares + 1e-3) / (mean + 1e-3)).astype(np.float32), None
        values, vectors = np.linalg.eigh((squares - np.outer(mean, mean)).astype(np.float32))
        return values.clip(min=0), vectors

    def preconditioner(self, curvature: Curvature, strength: np.ndarray) -> Solve:
        values, vectors = self.spectrum
        scale = curvature.first.clip(min=0) if vectors is None else curvature.total
        gains = (1 / (values[:, None] * scale + strength)).astype(np.float32)
        if vectors is None:
            return lambda gradient: gains * gradient
        return lambda gradient: vectors @ (gains * (vectors.T @ gradient))
