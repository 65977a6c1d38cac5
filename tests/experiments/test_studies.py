"""The experiments of the two studies, run small from their own config files."""

import importlib
import inspect
import json
from pathlib import Path

import pytest
import torch
from omegaconf import OmegaConf

from rp_torch.data import Raster
from rp_torch.experiments.huang import posteriors
from rp_torch.studies.zero_synapses import Posterior

CONFIGS = Path(__file__).parents[2] / "conf" / "experiment"
NAMES = sorted(p.stem for stem in ("zero_syn*", "noise_corr*") for p in CONFIGS.glob(stem))


def configured(name):
    settings = OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml").experiment)
    module, function = settings.pop("_target_").rsplit(".", 1)
    return getattr(importlib.import_module(module), function), settings


def run(name, *data, **overrides):
    function, settings = configured(name)
    return function(*data, seed=0, **settings | overrides)


@pytest.fixture
def saved(tmp_path):
    """Run an experiment, draw its figure, and return its numbers as read from the file."""

    def run_and_save(name, *data, **overrides):
        run(name, *data, **overrides).save(tmp_path, name)
        assert (tmp_path / "figures" / f"{name}.png").stat().st_size > 5000
        return json.loads((tmp_path / f"{name}.json").read_text())

    return run_and_save


@pytest.mark.parametrize("name", NAMES)
def test_a_config_holds_the_functions_defaults(name):
    function, settings = configured(name)
    parameters = inspect.signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert settings == json.loads(json.dumps(defaults))


def test_zero_synapses_fall_with_data_and_have_a_minimum_in_beta(saved):
    pytest.importorskip("mlxtend")
    numbers = saved("zero_synapses", sizes=[4, 128], betas=[0.5, 2, 10], n_repeats=1)
    assert numbers["against_size"]["zero_fraction"] == pytest.approx([1 / 3, 0.156], abs=0.005)
    for curve in numbers["against_beta"]:
        low, middle, high = curve["zero_fraction"]
        assert low > middle < high


def test_zero_synapses_lie_on_the_contour(saved):
    pytest.importorskip("mlxtend")
    numbers = saved("zero_synapses_digits", sizes=[500])
    assert numbers["most_probable_zero_fraction"] == [2 / 784]
    assert numbers["contour_pixel_share"] == pytest.approx(0.2, abs=0.005)
    assert numbers["contour_zero_share"] == pytest.approx(0.9, abs=0.005)


def test_planted_synapses_are_recovered_from_enough_data(saved):
    numbers = saved("zero_synapses_planted", n_neurons=60, loads=[0.05, 6], n_repeats=2)
    assert numbers["overlap"][0] < 0.01
    assert numbers["overlap"][1] > 0.4


def test_sparse_activity_gives_synapses_of_one_sign(saved):
    raster = Raster(torch.rand(600, 40, generator=torch.Generator().manual_seed(0)) < 0.04)
    numbers = saved("zero_synapses_retina", raster, raster, sizes=[2, 512], n_repeats=2)
    assert numbers["zero_fraction"] == pytest.approx([1 / 3, 0], abs=1e-3)
    assert numbers["mean_synapse"] == pytest.approx([0, 1], abs=1e-3)


def test_unconverged_fits_are_counted_and_left_out():
    good, bad = (Posterior(torch.empty(0), rho, 0.0, rho < 0.5, 1) for rho in (0.25, 0.9))
    curve = posteriors.average([[good, bad], [bad, bad]])
    assert curve["unconverged"] == [1, 2]
    assert curve["zero_fraction"] == pytest.approx([0.25, float("nan")], nan_ok=True)


def test_robustness_rises_with_the_correlation(saved):
    numbers = saved("noise_correlations", correlations=[0, 0.2], n_runs=100)
    assert numbers["robustness"] == pytest.approx(
        [10.01, 13.84], abs=4 * numbers["robustness_stderr"][0]
    )
    assert numbers["pearson_with_robustness"] > 0.8


def test_hebbian_settings_are_reported_apart(saved):
    numbers = saved("noise_correlations_hebbian", longer={"n_trials": 0}, n_runs=2)
    assert abs(numbers["stated"]["within_pool"]) < 0.01
    assert numbers["calibrated"]["within_pool"] > 0.45


def test_irrelevant_correlations_misdirect_updates(saved):
    numbers = saved("noise_correlations_cued", n_runs=20, n_trials=20)
    assert numbers["irrelevant_update"][3] > 3 * numbers["relevant_update"][3]


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("noise_correlations", {"correlations": 0.2}, "list in"),
        ("noise_correlations", {"correlations": [0, 2]}, "No valid covariance"),
        ("noise_correlations", {"n_trials": 10}, "n_trials.*from 20 up"),
        ("noise_correlations_cued", {"correlations": [0.2, 0, 0]}, "triples"),
        ("zero_synapses_planted", {"loads": []}, "not empty"),
        ("zero_synapses_planted", {"n_repeats": 0}, "n_repeats"),
    ],
)
def test_bad_settings_are_refused(name, overrides, message):
    with pytest.raises(ValueError, match=message):
        run(name, **overrides)


def test_more_patterns_than_were_recorded_are_refused():
    raster = Raster(torch.eye(5))
    with pytest.raises(ValueError, match="Cannot draw 2048 of 5 patterns"):
        run("zero_synapses_retina", raster, raster)
