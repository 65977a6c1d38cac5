"""Compiled loops of the drives: windows of the past, spline bases and the Bernoulli likelihood.

Window k holds the lags from edges[k − 1] + 1 to edges[k]. From one bin to the next its count
changes only by the spikes that enter and leave it. So a linear function of the counts is a running
sum, which costs a row of weights for each spike and edge, however many neurons are silent.
`crossings` are the lags 1, edges[0] + 1, …, at which a spike passes from one window to the next.
`spikes` are rows of a bin and a neuron, from as far back as the bin `first` sees. Each adds its
entry of `heights` to a count, or 1 if that is None.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing import Signature

from rp_torch.kernels.lanes import Call, operation
from rp_torch.kernels.runtime import inline, kernel

Array = np.ndarray
_ONE = np.float32(1)


@kernel
def count_windows(
    patterns: Array,
    levels: Array | None,
    depth: Array,
    rows: Array,
    edges: Array,
    scales: Array,
    counts: Array,
    out: Array,
) -> None:
    """out `[rows, windows, neurons]` = the scaled spike counts in the windows before each row.

    With `levels`, n spikes of neuron i add levels[i, n]. `counts` is `[neurons]`, to work in.
    """
    for r in range(len(rows)):
        t, first = rows[r], 1
        for k in range(len(edges)):
            counts[:] = 0
            for lag in range(first, min(edges[k], depth[t]) + 1):
                pattern = patterns[t - lag]
                for i in range(len(counts)):
                    if levels is None:
                        counts[i] += pattern[i]
                    else:
                        counts[i] += levels[i, min(pattern[i], levels.shape[1] - 1)]
            scaled, scale, first = out[r, k], scales[k], edges[k] + 1
            for i in range(len(counts)):
                scaled[i] = np.float32(counts[i]) * scale


@kernel
def add_changes(
    spikes: Array,
    heights: Array | None,
    depth: Array,
    crossings: Array,
    columns: Array,
    first: int,
    changes: Array,
    steps: Array,
    out: Array,
) -> None:
    """out[t − first] += the sum of `changes[crossing, neuron]` over the crossings up to bin t.

    With `columns`, a spike changes only its own neuron's column, or none if that is −1.
    `steps` is zeros of the shape of `out`, to work in.
    """
    for s in range(len(spikes)):
        t, neuron = spikes[s, 0], spikes[s, 1]
        own = columns[neuron] if len(columns) else 0
        height = _ONE if heights is None else heights[s]
        for e in range(len(crossings) if own >= 0 else 0):
            row = _landing(t, crossings[e], depth, first, len(out))
            if row < 0:
                break
            if len(columns):
                steps[row, own] += height * changes[e, 0, own]
            else:
                _add(steps[row], changes[e, neuron], height)
    for row in range(len(out)):
        if row > 0 and depth[first + row] > 0:
            _add(steps[row], steps[row - 1], _ONE)
        _add(out[row], steps[row], _ONE)


@kernel
def collect_changes(
    spikes: Array,
    heights: Array | None,
    depth: Array,
    crossings: Array,
    columns: Array,
    first: int,
    tails: Array,
    out: Array,
) -> None:
    """The transpose of `add_changes`, for the values in `tails`, which it works in."""
    for row in range(len(tails) - 1, 0, -1):
        if depth[first + row] > 0:
            _add(tails[row - 1], tails[row], _ONE)
    for s in range(len(spikes)):
        t, neuron = spikes[s, 0], spikes[s, 1]
        own = columns[neuron] if len(columns) else 0
        height = _ONE if heights is None else heights[s]
        for e in range(len(crossings) if own >= 0 else 0):
            row = _landing(t, crossings[e], depth, first, len(tails))
            if row < 0:
                break
            if len(columns):
                out[e, 0, own] += height * tails[row, own]
            else:
                _add(out[e, neuron], tails[row], height)


@kernel
def own_counts(
    spikes: Array,
    heights: Array | None,
    depth: Array,
    crossings: Array,
    columns: Array,
    first: int,
    out: Array,
) -> None:
    """out[column, window, t − first] += the spikes of that column's neuron in the window."""
    n_rows = out.shape[2]
    for s in range(len(spikes)):
        t, own = spikes[s, 0], columns[spikes[s, 1]]
        height = _ONE if heights is None else heights[s]
        for k in range(len(crossings) - 1 if own >= 0 else 0):
            counts = out[own, k]
            for lag in range(max(crossings[k], first - t), crossings[k + 1]):
                if t + lag >= first + n_rows or depth[t + lag] < lag:
                    break
                counts[t + lag - first] += height


@inline
def _landing(t: int, lag: int, depth: Array, first: int, n_rows: int) -> int:
    """The first row that a spike of bin t reaches at `lag`, or −1 if its segment has ended."""
    if t + lag >= first + n_rows or depth[t + lag] < lag:
        return -1
    return max(t + lag - first, 0)


def _type_add(
    target: types.Array, source: types.Array, start: types.Type, factor: types.Type
) -> Signature | None:
    fits = all(a.layout == "C" and a.dtype == types.float32 for a in (target, source))
    return types.void(target, source, types.intp, types.float32) if fits else None


@operation(_type_add)
def _add_eight(
    call: Call, target: ir.Value, source: ir.Value, start: ir.Value, factor: ir.Value
) -> None:
    context, builder, signature = call
    vector, places = ir.VectorType(ir.FloatType(), 8), []
    for kind, array in zip(signature.args[:2], (target, source), strict=True):
        data = context.make_array(kind)(context, builder, array).data
        place = builder.gep(data, [start], source_etype=ir.FloatType())
        places.append(builder.bitcast(place, vector.as_pointer()))
    old, added = (builder.load(place, align=4, typ=vector) for place in places)
    factors = ir.Constant(vector, None)
    for lane in range(8):
        factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
    builder.store(builder.fadd(old, builder.fmul(factors, added)), places[0], align=4)


@inline
def _add(target: Array, source: Array, factor: np.float32) -> None:
    """target += factor · source. The compiler would leave short rows unvectorized."""
    whole = len(target) & -8
    for start in range(0, whole, 8):
        _add_eight(target, source, start, factor)
    for i in range(whole, len(target)):
        target[np.uintp(i)] += factor * source[np.uintp(i)]


@kernel
def add_basis(indices: Array, heights: Array, weights: Array, out: Array) -> None:
    """out[r] += Σ_b heights[r, b] · weights[indices[r, b]]."""
    for r in range(len(out)):
        row = out[r]
        for b in range(indices.shape[1]):
            height, weight = heights[r, b], weights[indices[r, b]]
            for i in range(len(row)):
                row[i] += height * weight[i]


@kernel
def collect_basis(indices: Array, heights: Array, values: Array, out: Array) -> None:
    """The transpose of `add_basis`."""
    for r in range(len(values)):
        row = values[r]
        for b in range(indices.shape[1]):
            height, sums = heights[r, b], out[indices[r, b]]
            for i in range(len(row)):
                sums[i] += height * row[i]


@kernel
def bernoulli_terms(x: Array, logits: Array, odds: Array, logs: Array) -> None:
    """Turn logits, odds = exp(−|logit|) and log(1 + odds) into p − x, p (1 − p) and −log p."""
    one, zero = np.float32(1), np.float32(0)
    for k in range(len(x)):
        logit, spike, likelier = logits[k], np.float32(x[k]), one / (one + odds[k])
        rarer = odds[k] * likelier
        logs[k] += max(logit, zero) - spike * logit
        logits[k] = (likelier if logit > 0 else rarer) - spike
        odds[k] = rarer * likelier
