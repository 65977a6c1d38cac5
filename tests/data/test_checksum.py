import zlib

import numpy as np
import pytest

import rp_torch as rp
from rp_torch.data.checksum import checksum


@pytest.mark.parametrize(
    "values",
    [
        np.arange(12.0).reshape(3, 4).T,
        np.array(["left", "right"]),
        np.array([True, False]),
        np.array(["2020-01-01"], "datetime64[D]"),
    ],
)
def test_the_checksum_is_that_of_the_bytes_in_order(values):
    raster = rp.Raster([[0, 1], [1, 1]])
    expected = zlib.crc32(bytes([0, 1, 1, 1]) + "é".encode() + values.tobytes())
    assert checksum(raster, "é", values) == expected
