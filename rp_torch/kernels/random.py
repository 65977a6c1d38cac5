"""Random numbers and the exponential, 64 lanes at a time."""

import math

import numpy as np

from rp_torch.kernels.lanes import LANES, Vector, as_float, load, store, view, where
from rp_torch.kernels.runtime import inline


def new_streams(n_blocks: int, rng: np.random.Generator) -> np.ndarray:
    """A generator state for every lane, `uint32 [blocks, 4, 64]`."""
    return rng.integers(1, 2**32, (n_blocks, 4, LANES), dtype=np.uint32)


@inline
def uniform(stream: np.ndarray) -> Vector:
    """Advance a block's generators (Blackman and Vigna's xoshiro128++) to `float32` in (0, 1]."""
    a, b, c, d = load(stream, 0), load(stream, 1), load(stream, 2), load(stream, 3)
    mixed = a + d
    bits = ((mixed << 7) | (mixed >> 25)) + a
    c, d = c ^ a, d ^ b
    store(stream, 0, a ^ d)
    store(stream, 1, b ^ c)
    store(stream, 2, c ^ (b << 9))
    store(stream, 3, (d << 11) | (d >> 21))
    return (as_float(view(bits >> 1, np.int32)) + 0.5) * 2.0**-31


@inline
def exp(x: Vector) -> Vector:
    """exp(x) for `float32` lanes, to a few parts in a million; x is clipped to ±80."""
    x = where(x < 80.0, x, 80.0)
    return unclipped_exp(where(x >= -80.0, x, -80.0))


@inline
def unclipped_exp(x: Vector) -> Vector:
    """exp(x) by a Taylor series, which is valid only for x within ±80."""
    # Adding 1.5 · 2²³ rounds to an integer k, which lands in the low bits: exp(x) = 2ᵏ exp(r).
    shifted = x * (1 / math.log(2)) + 1.5 * 2**23
    r = x - (shifted - 1.5 * 2**23) * math.log(2)
    series = ((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6
    series = ((series * r + 0.5) * r + 1.0) * r + 1.0
    return view(view(series, np.int32) + (view(shifted, np.int32) << 23), np.float32)
