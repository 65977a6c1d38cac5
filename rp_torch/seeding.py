"""Where random draws come from."""

import numpy as np
import torch

from rp_torch.checks import check_count


def resolve(seed: int | None) -> int:
    """`seed`, or without one a draw from torch's generator, which `torch.manual_seed` fixes."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, minimum=0)


def generator(seed: int | None) -> np.random.Generator:
    """NumPy's generator for `resolve(seed)`. Whatever else NumPy takes as a seed is passed on."""
    return np.random.default_rng(resolve(None) if seed is None else seed)
