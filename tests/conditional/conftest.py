import numpy as np
import pytest
import torch

import rp_torch as rp


@pytest.fixture(scope="session")
def scramble():
    def scramble(model, raster, scale=0.3):
        """Random weights throughout, once the drives have seen the covariates' ranges."""
        model.logits(raster)
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():
            for parameter in model.parameters():
                parameter.copy_(scale * torch.randn(parameter.shape, generator=generator))
        return model

    return scramble


@pytest.fixture(scope="session")
def recording():
    def recording(n_bins, n_neurons, **known):
        """Random patterns with an angle, a place, a category and a stimulus."""
        rng = np.random.default_rng(0)
        raster = rp.Raster(rng.random((n_bins, n_neurons)) < 0.2, bin_size=0.02, **known)
        return raster.with_covariates(
            angle=np.cumsum(rng.normal(0, 0.5, n_bins)) % (2 * np.pi),
            place=rng.random((n_bins, 2)) * [100, 30],
            side=rng.choice(["left", "right", "none"], n_bins),
            light=rng.normal(size=(n_bins, 2)),
        )

    return recording
