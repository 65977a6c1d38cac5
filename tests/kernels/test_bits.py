import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rp_torch.kernels import bits


@given(st.integers(1, 1200), st.integers(1, 70), st.floats(0, 1))
def test_packed_algebra_agrees_with_dense(n_rows, n_columns, density):
    rng = np.random.default_rng(n_rows)
    matrix = (rng.random((n_rows, n_columns)) < density).astype(np.uint8)
    packed, dense = bits.pack(matrix), matrix.astype(float)
    right, left = rng.normal(size=n_columns), rng.normal(size=64 * len(packed))
    vectors = rng.normal(size=(n_columns, 128)).astype(np.float32)

    assert np.array_equal(bits.unpack(packed)[:n_rows], matrix)
    assert not bits.unpack(packed)[n_rows:].any()
    assert np.array_equal(bits.count(packed), dense.sum(0))
    assert np.array_equal(bits.gram(packed), dense.T @ dense)
    assert bits.times(packed, right)[:n_rows] == pytest.approx(dense @ right)
    assert bits.transposed_times(packed, left) == pytest.approx(left[:n_rows] @ dense)
    expected = dense.T @ dense @ vectors
    assert np.allclose(bits.gram_times(packed, vectors), expected, atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("shape", [(3, 5), (700, 401)])
def test_dense_product(shape):
    rng = np.random.default_rng(0)
    matrix, vector = rng.normal(size=shape), rng.normal(size=shape[1])
    assert np.allclose(bits.dense_times(bits.padded(matrix), vector), matrix @ vector, atol=1e-4)
