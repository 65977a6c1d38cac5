import itertools

import numpy as np
import pytest
import torch
from scipy.special import softmax

import rp_torch as rp


class Known:
    """A small pairwise model, with its distribution worked out apart from the package."""

    def __init__(self, n=6, seed=0, field=1.5):
        rng = np.random.default_rng(seed)
        fields, couplings = rng.normal(field, 0.4, n), rng.normal(-0.2, 0.5, n * (n - 1) // 2)
        self.model = rp.Pairwise(n).double()
        self.model.readout.weight.data = torch.from_numpy(np.r_[fields, couplings])
        rp.normalize(self.model)
        self.x = x = np.array(list(itertools.product([0, 1], repeat=n)), np.uint8)
        i, j = np.triu_indices(n, 1)
        self.p = softmax(-(x @ fields + (x[:, i] * x[:, j]) @ couplings))

    def draw(self, n, rng, stay=0.0):
        """Patterns that each repeat the last with probability `stay`. The marginal is exact."""
        rows = np.maximum.accumulate(np.arange(n) * (rng.random(n) >= stay))
        return rp.Raster(self.x[rng.choice(len(self.p), n, p=self.p)[rows]])

    def draw_trials(self, n_trials, length, rng):
        """Whole trials are quiet or busy, in the proportion that keeps the marginal exact."""
        busy = self.x.sum(1) > 1
        rows = []
        for state in rng.random(n_trials) < self.p[busy].sum():
            p = self.p * (1 + 0.5 * ((busy == state) / self.p[busy == state].sum() - 1))
            rows.append(rng.choice(len(p), length, p=p))
        trials = rng.permutation(n_trials).repeat(length)
        return rp.Raster(self.x[np.concatenate(rows)], trials=trials)


@pytest.fixture(scope="session")
def make_known():
    return Known


@pytest.fixture(scope="session")
def known():
    return Known()


@pytest.fixture(scope="session")
def other():
    return Known(seed=1)
