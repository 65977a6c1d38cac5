import numba
import numpy as np

from rp_torch.kernels.lanes import load, store
from rp_torch.kernels.random import exp, new_streams, uniform


@numba.njit
def fill(stream, uniforms, exponents):
    for row in range(len(uniforms)):
        store(uniforms, row, uniform(stream))
        store(exponents, row, exp(load(exponents, row)))


def xoshiro128pp(state):
    a, b, c, d = map(int, state)

    def rotate(x, k):
        return (x << k | x >> (32 - k)) % 2**32

    while True:
        yield (rotate((a + d) % 2**32, 7) + a) % 2**32
        t = (b << 9) % 2**32
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= t
        d = rotate(d, 11)


def test_lanes_agree_with_the_scalar_generator_and_exponential():
    stream = new_streams(1, np.random.default_rng(0))[0]
    scalar = xoshiro128pp(stream[:, 37].copy())
    x = np.linspace(-100, 100, 50 * 64, dtype=np.float32).reshape(50, 64)
    uniforms, exponents = np.empty_like(x), x.copy()
    fill(stream, uniforms, exponents)
    assert np.allclose(uniforms[:, 37], [next(scalar) / 2**32 for _ in x], atol=1e-7)
    assert np.allclose(exponents, np.exp(x.clip(-80, 80).astype(float)), rtol=1e-5, atol=0)
