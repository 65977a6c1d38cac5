"""The checksum by which a stored fit, search or experiment recognizes its data."""

import zlib

import numpy as np

from rp_torch.data.raster import Raster


def checksum(*parts: Raster | np.ndarray | str) -> int:
    """The CRC-32 of the parts in order; of a raster, only the patterns. Stored files hold these."""
    total = 0
    for part in parts:
        values = part.patterns.numpy() if isinstance(part, Raster) else part
        if isinstance(values, str):
            total = zlib.crc32(values.encode(), total)
        else:
            total = zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data, total)
    return total
