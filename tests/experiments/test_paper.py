"""The analyses of Maoz et al., run small from their own config files."""

import importlib
import inspect
import json
import math
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from scipy import stats

import rp_torch as rp
from rp_torch.data.boltzmann import triplet_log_probs, triplets
from rp_torch.experiments.maoz.pruning import _activity
from rp_torch.experiments.maoz.triplets import beyond_pairs

CONFIGS = Path(__file__).parents[2] / "conf" / "experiment"
NAMES = [
    *("pattern_frequencies", "synchrony", "correlations", "scaling", "variants"),
    *("noisy_patterns", "echo_rule", "pruning", "triplets"),
]


def configured(name):
    settings = OmegaConf.to_container(OmegaConf.load(CONFIGS / f"{name}.yaml").experiment)
    module, function = settings.pop("_target_").rsplit(".", 1)
    return getattr(importlib.import_module(module), function), settings


@pytest.fixture(scope="module")
def split():
    return rp.data.synthetic(8, 24_000).split(0.5, seed=0)


@pytest.fixture
def run(split, tmp_path):
    """Run an experiment, draw its figure, and return its numbers as read from the file."""

    def run_and_save(name, **overrides):
        function, settings = configured(name)
        data = () if name == "triplets" else split
        function(*data, seed=0, **settings | overrides).save(tmp_path, name)
        assert (tmp_path / "figures" / f"{name}.png").stat().st_size > 5000
        return json.loads((tmp_path / f"{name}.json").read_text())

    return run_and_save


@pytest.mark.parametrize("name", NAMES)
def test_a_config_holds_the_functions_defaults(name):
    function, settings = configured(name)
    parameters = inspect.signature(function).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert settings == json.loads(json.dumps(defaults))


def test_a_circuit_puts_patterns_in_the_funnel(run):
    models = run("pattern_frequencies", n_projections=150, models=["independent", "rp"])["models"]
    assert models["independent"]["share_in_funnel"] < 0.8 < models["rp"]["share_in_funnel"]


def test_synchrony_is_that_of_the_test_data(run, split):
    numbers = run("synchrony", models=["independent", "kpairwise"], n_train=5000)
    counted = np.bincount(split[1].patterns.sum(1), minlength=9) / len(split[1])
    assert numbers["n_train"] == 5000
    assert numbers["data"]["probability"] == pytest.approx(counted)
    assert numbers["models"]["independent"]["missed_counts"]
    assert not numbers["models"]["kpairwise"]["missed_counts"]


def test_only_a_model_of_interactions_explains_correlations(run):
    numbers = run("correlations", models=["independent", "rp"], n_projections=150, n_neurons=7)
    independent, circuit = numbers["models"].values()
    assert circuit["n_groups"] == [21, 35, 35]
    assert independent["mean_in_model"] == pytest.approx([0, 0, 0], abs=1e-9)
    assert min(circuit["r_squared"]) > 0.5


def test_more_projections_and_more_data_help(run):
    numbers = run(
        "scaling",
        projections=[10, 100],
        indegrees=[3, 20],
        population_shares=[0.5, 1],
        train_sizes=[100, 10**6],
        n_projections=60,
    )
    assert numbers["against_train_size"]["train_sizes"] == [100, 12_000]
    assert [row["indegrees"] for row in numbers["against_indegree"]] == [[3, 4], [3, 8]]
    for curve in ("against_projections", "against_train_size"):
        few, many = numbers[curve]["rp"]["gain"]
        assert few < many
    assert numbers["against_train_size"]["independent"]["gain"][1] == pytest.approx(0, abs=1e-3)


def test_variants_differ_by_seed_and_groups_fall_behind(run):
    numbers = run("variants", n_features=40, n_seeds=2, orders=[5])
    assert list(numbers["weights"]) == ["normal", "lognormal", "uniform", "binary"]
    assert all(row["sd_over_seeds"] > 0 for row in numbers["weights"].values())
    assert numbers["high_order"]["gain"][0] < numbers["weights"]["normal"]["mean"]


def test_noise_surprises_independent_neurons_as_their_rates_predict(run, split):
    numbers = run("noisy_patterns", models=["independent"], flip_probabilities=[0.1, 0.3])
    row = numbers["models"]["independent"]
    fitted, rates = (np.asarray(part).mean(0) for part in split)
    for flip, bits, error in zip([0, 0.1, 0.3], row["surprise_bits"], row["stderr"], strict=True):
        on = rates + flip * (1 - 2 * rates)
        expected = -(on * np.log2(fitted) + (1 - on) * np.log2(1 - fitted)).sum()
        assert bits == pytest.approx(expected, abs=4 * error)
    assert row["detection"][0] == 0.5 < row["detection"][1] < row["detection"][2]


def test_the_echo_rule_approaches_gradient_descent(run):
    numbers = run("echo_rule", n_projections=40, epochs=20)
    assert numbers["echo"]["epochs"][-1] == 20
    assert numbers["echo"]["gain"][0] < numbers["echo"]["gain"][-1]
    assert numbers["echo"]["gain"][-1] > 0.7 * numbers["gradient"]["gain"]
    assert numbers["energy_correlation"] > 0.95


def test_pruning_helps_a_small_circuit(run):
    schedules = run("pruning", projections=[8], replacements=[2], rule="gradient")["schedules"]
    assert list(schedules) == ["none", "random 2", "greedy 2"]
    assert schedules["greedy 2"]["gain"][0] > schedules["none"]["gain"][0]


def test_the_activity_of_projections_agrees_with_numpy(split):
    model = rp.RPCircuit(8, 10, seed=0)
    features = model.features(split[1]).double().numpy()
    rates, correlations = _activity(model, split[1])
    assert rates == pytest.approx(features.mean(0))
    assert correlations == pytest.approx(np.corrcoef(features.T)[np.triu_indices(10, 1)])


def test_triplets_defeat_a_pairwise_model_and_not_a_circuit(run):
    numbers = run("triplets", kappas=[0, 3], projections=[200], n_populations=1, n_neurons=7)
    (none,), (much,) = numbers["bits_beyond_pairs"]
    pairwise, circuit = np.array(list(numbers["js_divergence_bits"].values()))[..., 0]
    assert none < 1e-5 < 0.01 < much
    assert pairwise[0] < 1e-3
    assert circuit[1] < pairwise[1] / 3


def test_a_noisy_xor_has_the_known_information_beyond_pairs():
    odd = np.bitwise_count(np.arange(8)) % 2
    log_probs = np.log(np.where(odd, 0.1, 0.9) / 4)
    assert beyond_pairs(3, log_probs) == pytest.approx(1 - stats.entropy([0.1, 0.9], base=2))


def test_the_triplets_population_follows_its_distribution():
    expected = 50_000 * np.exp(triplet_log_probs(4, 1.0, seed=3))
    codes = np.asarray(triplets(4, 50_000, seed=3)) @ 2 ** np.arange(4)
    assert stats.chisquare(np.bincount(codes, minlength=16), expected).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("synchrony", {"models": ["ising"]}),
        ("synchrony", {"models": "rp"}),
        ("synchrony", {"n_train": 0}),
        ("scaling", {"train_sizes": []}),
        ("scaling", {"population_shares": [30]}),
        ("variants", {"n_seeds": 1}),
        ("noisy_patterns", {"flip_probabilities": [2]}),
        ("echo_rule", {"epochs": 0.5}),
        ("pruning", {"rule": "hebb"}),
        ("triplets", {"n_neurons": 40}),
        ("triplets", {"kappas": [math.nan]}),
    ],
)
def test_a_bad_setting_is_named(run, name, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        run(name, **setting)
