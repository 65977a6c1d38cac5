import math

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.nn import HomeostaticReadout


def energies(size, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(size))


@pytest.mark.parametrize("target", [0.01, 0.1, 0.8])
@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (50, -1e4)])
def test_it_settles_at_its_target_on_any_scale(target, scale, offset):
    readout = HomeostaticReadout(target)
    spikes = readout(energies(60_000) * scale + offset)[20_000:]
    assert spikes.mean() == pytest.approx(target, abs=3 * math.sqrt(target * (1 - target) / 40_000))
    quantile = torch.special.ndtri(torch.tensor(1 - target)).item()
    assert (readout.threshold - offset) / scale == pytest.approx(quantile, abs=0.1)


@pytest.mark.parametrize("shift", [-2, 5])
def test_it_follows_a_drift(shift):
    readout = HomeostaticReadout(0.1)
    readout(energies(10_000))
    assert readout(energies(80_000, 1) + shift)[40_000:].mean() == pytest.approx(0.1, abs=0.005)


def test_it_holds_its_rate_among_tied_energies():
    assert HomeostaticReadout(0.3)((energies(20_000) > 1).float()).mean() == pytest.approx(
        0.3, 0.05
    )


def test_batches_and_checkpoints_change_nothing():
    values = energies(600)
    whole, first, second = (HomeostaticReadout() for _ in range(3))
    spikes = [first(value)[None] for value in values[:100]]
    second.load_state_dict(first.state_dict())
    spikes.append(second.half()(values[100:].reshape(5, 100)).ravel())
    assert torch.equal(torch.cat(spikes), whole(values))
    assert second.threshold == whole.threshold


def test_frozen_it_fires_more_on_shuffled_patterns():
    rng = np.random.default_rng(0)
    causes = rng.random((20_000, 4)) < 0.2
    x = causes.repeat(3, 1) ^ (rng.random((20_000, 12)) < 0.03)
    model = rp.Pairwise(12)
    rp.fit(model, x[:10_000], normalize=False, progress=False)
    detector = torch.nn.Sequential(model, HomeostaticReadout(0.05))
    detector(x[:10_000])
    threshold = detector.eval()[1].threshold
    assert detector(x[10_000:]).mean() == pytest.approx(0.05, abs=0.015)
    assert detector(rng.permuted(x[10_000:], axis=0)).mean() > 0.3
    assert detector[1].threshold == threshold


def test_bad_input_is_refused_and_changes_nothing():
    for name in ("target_rate", "adaptation"):
        with pytest.raises(ValueError, match=name):
            HomeostaticReadout(**{name: 1})
    readout = HomeostaticReadout()
    with pytest.raises(ValueError, match="NaN"):
        readout(torch.tensor([1.0, math.nan]))
    with pytest.raises(ValueError, match="model"):
        readout(torch.zeros(3, 5, dtype=torch.uint8))
    with pytest.raises(RuntimeError, match="not adapted"):
        readout.eval()(energies(3))
