"""Captured information and heat capacity, against enumeration and closed forms."""

import math

import calibration
import numpy as np
import pytest
import torch
import zoo
from scipy import stats
from scipy.special import expit, softmax

import rp_torch as rp
from rp_torch.analysis import heat_capacity, information


def multi_information(p, x):
    return stats.entropy([p @ x, 1 - p @ x]).sum() - stats.entropy(p)


def test_the_plain_share_is_the_ratio_of_entropies_for_a_maximum_entropy_fit():
    raster, x = zoo.make("parity", 5).sample(5000, seed=0), zoo.every_pattern(5)
    rp.fit(model := rp.Pairwise(5), raster, l2={"rates": 0, "pairs": 0}, seed=0, progress=False)
    p = np.bincount(raster.numpy() @ 2 ** np.arange(5)[::-1], minlength=32) / 5000
    q = model.log_prob(x).double().softmax(0).numpy()
    expected = multi_information(q, x.numpy()) / multi_information(p, x.numpy())
    assert information(model, raster, correction="none").value == pytest.approx(expected, abs=1e-3)


def test_the_correction_removes_the_bias_of_slow_patterns():
    model, rng = calibration.small()[0], np.random.default_rng(0)
    rasters = [calibration.bins(rng, 20_000, 10) for _ in range(20)]
    plain, corrected = (
        np.array([information(model, raster, correction=how).value for raster in rasters])
        for how in ("none", "jackknife")
    )
    assert plain.mean() < 0.9
    assert abs(corrected.mean() - 1) < 0.02 + 3 * stats.sem(corrected)


def test_groups_of_a_large_population_tell_the_true_model_from_the_rates():
    truth = zoo.make("mixture", 30)
    raster = rp.Raster(truth.sample(40_000, seed=1))
    rp.fit(rates := rp.Independent(30), raster, seed=0, progress=False)
    for model, expected in (truth, 1), (rates, 0):
        value, stderr = information(model, raster, group_size=7)
        assert abs(value - expected) < 3 * stderr < 0.1


@pytest.mark.parametrize("counts", [False, True])
def test_shared_drive_captures_the_dependence_that_it_causes(counts):
    layer = torch.nn.Linear(1, 4)
    layer.weight.data[:], layer.bias.data[:] = 1, -1
    model = rp.Conditional(None, rp.drives.Network(layer, "u"), counts=counts)
    u = np.random.default_rng(0).normal(size=(20_000, 1))
    raster = model.simulate(rp.Raster(np.zeros((len(u), 4))).with_covariates(u=u), seed=1)
    value, stderr = information(model, raster)
    assert abs(value - 1) < 3 * stderr < 0.1


def test_information_refuses_too_few_patterns_and_independent_neurons():
    x = np.random.default_rng(0).random((2000, 14)) < 0.4
    with pytest.raises(ValueError, match=r"too few.*group_size"):
        information(rp.Independent(14), x)
    with pytest.raises(ValueError, match="cannot be told from 0"):
        information(rp.Independent(14), x, group_size=3)
    with pytest.raises(ValueError, match="at most 14"):
        information(rp.Independent(14), x, group_size=15)


@pytest.mark.parametrize("name", ["rp", "mixture", "own_energy"])
def test_heat_capacity_is_the_variance_of_the_tempered_energy(name):
    model = zoo.make(name)
    energies = model(zoo.every_pattern(zoo.N)).detach().double().numpy()
    table = heat_capacity(model, [2.0, 0.7])
    expected = [np.cov(energies / t, aweights=softmax(-energies / t), ddof=0) for t in (2.0, 0.7)]
    np.testing.assert_allclose(table["heat_capacity"], expected, rtol=1e-4)


def test_under_drives_it_is_the_mean_of_each_bins_own():
    layer = torch.nn.Linear(1, 5)
    layer.weight.data[:], layer.bias.data[:] = 1, -1
    model = rp.Conditional(None, rp.drives.Network(layer, "u"))
    u = np.random.default_rng(0).normal(size=(500, 1))
    table = heat_capacity(model, [0.5, 2], data=rp.Raster(np.eye(500, 5)).with_covariates(u=u))
    tempered = (u - 1) / [0.5, 2]
    expected = 5 * (tempered**2 * expit(tempered) * expit(-tempered)).mean(0)
    assert (abs(table["heat_capacity"] - expected) < 3 * table["stderr"]).all()
    assert (table["stderr"] < 0.1 * expected).all()
    with pytest.raises(ValueError, match="data=raster"):
        heat_capacity(model)


def test_chains_that_stay_in_separate_modes_warn():
    model = calibration.pairwise(np.full(24, 4.0), np.full(math.comb(24, 2), -0.45))
    with pytest.warns(rp.errors.ResultWarning, match="Cooling and heating disagree at T = 1"):
        heat_capacity(model, [1.0])


def test_a_temperature_must_be_positive():
    with pytest.raises(ValueError, match="temperatures"):
        heat_capacity(rp.Independent(3), [1, 0])
