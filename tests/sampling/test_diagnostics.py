import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import rp_torch as rp
from rp_torch.sampling import Gibbs, diagnose


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_the_autocorrelation_time_of_an_autoregression(rho):
    noise = np.random.default_rng(0).standard_normal((4200, 32))
    result = diagnose(lfilter([1], [1, -rho], noise, axis=0)[200:])
    time = (1 + rho) / (1 - rho)
    assert result.autocorrelation_time == pytest.approx(time, rel=0.1)
    assert result.effective_sample_size == pytest.approx(4000 * 32 / time, rel=0.1)
    assert result.trusted


def test_r_hat_sees_chains_that_disagree_in_any_quantity():
    traces = np.random.default_rng(0).standard_normal((2000, 40, 2))
    traces[:, ::2, 1] += 2  # a variance of 1 between chains, beside 1 within
    with pytest.warns(UserWarning, match="should not be trusted"):
        assert diagnose(traces).r_hat == pytest.approx(math.sqrt(2), abs=0.02)


def test_chains_that_drift_together_warn():
    noise = np.random.default_rng(0).standard_normal((500, 16))
    with pytest.warns(UserWarning, match="R-hat"):
        assert not diagnose(torch.tensor(noise + np.linspace(0, 3, 500)[:, None])).trusted


def test_independent_neurons_mix_in_a_sweep_whatever_is_clamped():
    result = diagnose(Gibbs(rp.Independent(5), 64, seed=0, clamp={0: 1}), 256)
    assert result.trusted
    assert result.autocorrelation_time == pytest.approx(1, abs=0.2)


def test_chains_stuck_in_two_modes_warn():
    model = rp.Pairwise(10)
    model.readout.weight.data = torch.tensor([18.0] * 10 + [-4.0] * 45)
    chains = Gibbs(model, 64, seed=0, start=[[0] * 10, [1] * 10])
    with pytest.warns(UserWarning, match="should not be trusted"):
        assert diagnose(chains, 64).r_hat > 5


@pytest.mark.parametrize("traces", [np.zeros(50), np.zeros((3, 4)), np.full((8, 2), np.nan)])
def test_bad_traces_are_refused(traces):
    with pytest.raises(ValueError, match="traces"):
        diagnose(traces)
