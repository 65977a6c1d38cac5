import copy
import math
import tracemalloc

import numpy as np
import pytest
import torch
import zoo
from mock_device import accelerator
from scipy import stats
from scipy.spatial.distance import jensenshannon

import rp_torch as rp
from rp_torch.evaluation import (
    empirical_distribution,
    entropy,
    exact_distribution,
    js_divergence,
    kl_divergence,
    multi_information,
)
from rp_torch.evaluation.counting import counted_entropy


def frequencies(raster, known):
    return np.array([(raster.patterns.numpy() == x).all(1).mean() for x in known.x])


@pytest.mark.parametrize("name", ["rp", "composite", "own_features", "own_energy"])
@pytest.mark.parametrize("hooked", [False, True])
def test_the_whole_distribution_is_that_of_forward(name, hooked):
    model = zoo.make(name)
    if hooked:
        model.register_forward_hook(lambda module, x, energy: 2 * energy)
    table, truth = exact_distribution(model), zoo.probabilities(model)
    assert np.exp(table.log_prob(zoo.every_pattern(zoo.N))) == pytest.approx(truth, rel=1e-4)
    assert np.array_equal(table.log_prob(table.patterns), table.log_probs)
    assert table.patterns[6].tolist() == [0, 1, 1] + [0] * 7
    assert entropy(table) == pytest.approx((stats.entropy(truth), 0), rel=1e-5)


def test_the_empirical_distribution_counts_each_pattern():
    x = (np.random.default_rng(0).random((500, 70)) < 0.01).astype(np.uint8)
    table = empirical_distribution(x)
    assert table.counts.tolist() == [(x == row).all(1).sum() for row in table.patterns.numpy()]
    assert table.counts.sum() == 500
    assert (np.diff(table.counts) <= 0).all()
    assert np.array_equal(table.log_prob(table.patterns), table.log_probs)
    assert table.log_prob(np.ones(70)) == -math.inf


def test_divergences_between_tables_and_models_agree_with_scipy(known, other):
    rng = np.random.default_rng(0)
    a, b = known.draw(300, rng), other.draw(200, rng)
    sources = [
        (empirical_distribution(a), frequencies(a, known)),
        (empirical_distribution(b), frequencies(b, known)),
        (exact_distribution(known.model), known.p),
        (other.model, other.p),
    ]
    for p, p_values in sources:
        for q, q_values in sources:
            js = jensenshannon(p_values, q_values) ** 2
            assert js_divergence(p, q).value == pytest.approx(js, abs=1e-12)
            if math.isinf(kl := stats.entropy(p_values, q_values)):
                with pytest.warns(rp.errors.ResultWarning, match="data first"):
                    assert kl_divergence(p, q).value == math.inf
            else:
                assert kl_divergence(p, q).value == pytest.approx(kl, abs=1e-12)


def test_units_are_matched_by_name(known):
    model, raster = copy.deepcopy(known.model), known.draw(500, np.random.default_rng(0))
    model.unit_ids = tuple("abcdef")
    named = rp.Raster(raster.patterns, unit_ids=["a", "b", "c", "d", "e", "f"]).select(
        list("cafedb")
    )
    for measure in (kl_divergence, js_divergence):
        expected = measure(empirical_distribution(raster), known.model)
        for q in (model, exact_distribution(model)):
            assert measure(empirical_distribution(named), q) == pytest.approx(expected)


def test_data_in_other_bins_than_the_model_s_is_refused():
    model, table = rp.Independent(3), empirical_distribution(rp.Raster(np.eye(3), bin_size=0.1))
    model.bin_size = 0.02
    with pytest.raises(ValueError, match="bins of"):
        js_divergence(model, table)


def test_data_beside_a_large_model_needs_only_its_normalizer():
    model, table = rp.Independent(40), empirical_distribution(np.eye(40)[[0, 1] * 50])
    with pytest.raises(rp.errors.NotNormalizedError):
        kl_divergence(table, model)
    rp.normalize(model)
    assert kl_divergence(table, model, bits=True).value == pytest.approx(39)
    assert js_divergence(model, table, bits=True).value == pytest.approx(1)
    with pytest.raises(ValueError, match="data first"):
        kl_divergence(model, table)


@pytest.mark.parametrize("counts", [[5, 3, 2, 2, 1, 1, 1], [9, 1, 1, 1], [4, 1], [7], [1], [3, 2]])
def test_chao_s_correction_is_its_series(counts):
    n, once, twice = sum(counts), counts.count(1), counts.count(2)
    if twice:
        a = 2 * twice / ((n - 1) * once + 2 * twice)
    else:
        a = 2 / ((n - 1) * (once - 1) + 2) if once else 1
    seen = sum(c / n * sum(1 / k for k in range(c, n)) for c in counts)
    unseen = once / n * sum((1 - a) ** j / (n - 1 + j) for j in range(1, 5000))
    assert counted_entropy(np.array(counts), "chao") == pytest.approx(seen + unseen)


def test_corrections_take_away_most_of_the_bias():
    model, size = zoo.make("pairwise"), 4000
    truth, gaps = stats.entropy(zoo.probabilities(model)), {}
    tables = [empirical_distribution(zoo.exact_sample(model, size, seed)) for seed in range(30)]
    for name in ("none", "miller_madow", "chao"):
        gaps[name] = np.mean([entropy(t, correction=name).value - truth for t in tables])
    assert gaps["none"] < 2 * gaps["miller_madow"] < 0
    assert abs(gaps["chao"]) < abs(gaps["none"]) / 5
    assert entropy(tables[0], correction="none").value == pytest.approx(
        stats.entropy(tables[0].counts)
    )


@pytest.mark.parametrize("stay", [0, 0.8])
def test_errors_of_data_are_the_scatter_about_the_truth(known, other, stay):
    rng, q = np.random.default_rng(0), exact_distribution(other.model)
    tables = [empirical_distribution(known.draw(6000, rng, stay)) for _ in range(60)]
    for measure, truth in (
        (entropy, stats.entropy(known.p)),
        (lambda p: kl_divergence(p, q), stats.entropy(known.p, other.p)),
        (lambda p: js_divergence(q, p), jensenshannon(known.p, other.p) ** 2),
    ):
        values, errors = np.array([measure(table) for table in tables]).T
        scatter = math.sqrt(np.mean((values - truth) ** 2))
        assert errors.mean() / scatter == pytest.approx(1, abs=3.5 / math.sqrt(2 * 60))


def test_an_entropy_of_few_long_lasting_patterns_warns(known):
    seen = empirical_distribution(known.x.repeat(50, axis=0))
    with pytest.warns(UserWarning, match="only one stretch"):
        entropy(seen)


def test_an_undersampled_entropy_warns():
    table = empirical_distribution(np.random.default_rng(0).random((1000, 30)) < 0.3)
    with pytest.warns(rp.errors.ResultWarning, match="seen only once"):
        entropy(table)


@pytest.mark.parametrize("n", [17, pytest.param(25, marks=pytest.mark.slow)])
def test_exact_sums_agree_with_a_closed_form_in_bounded_memory(n):
    def by_count(field, coupling):
        model, log_z = zoo.ferromagnet(n, field, coupling)
        return model, -field * k + coupling * k * (k - 1) / 2 - log_z

    k = np.arange(n + 1)
    ways = np.array([math.comb(n, i) for i in k])
    (p, log_p), (q, log_q) = by_count(2.0, 0.125), by_count(1.5, 0.0625)
    mass, other = ways * np.exp(log_p), ways * np.exp(log_q)
    entropy(rp.Pairwise(3), exact=True)  # load the kernels first
    tracemalloc.start()
    assert entropy(p, exact=True) == pytest.approx((-mass @ log_p, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    if n < 25:
        assert kl_divergence(p, q, exact=True) == pytest.approx((stats.entropy(mass, other), 0))
        assert js_divergence(p, q, exact=True).value == pytest.approx(
            jensenshannon(mass, other) ** 2
        )
        apart = n * stats.bernoulli(mass @ k / n).entropy()
        assert multi_information(p, exact=True).value == pytest.approx(apart + mass @ log_p)


def test_forbidden_patterns_count_for_nothing():
    class Quiet(rp.EnergyModel):
        def forward(self, x):
            return torch.where(x.sum(-1) > 1, math.inf, 0.0)

    assert entropy(Quiet(17), exact=True).value == pytest.approx(math.log(18))
    seen = empirical_distribution(np.tile(np.eye(4)[:, :3], (25, 1)))
    assert kl_divergence(Quiet(3), seen) == pytest.approx((0, 0), abs=1e-9)
    assert js_divergence(Quiet(3), Quiet(3), exact=True).value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: exact_distribution(rp.Independent(29)), "limit is 28"),
        (lambda: entropy(rp.Independent(29), exact=True), "limit is 28"),
        (lambda: entropy(rp.Independent(3), exact=True, n_samples=10), "n_samples"),
        (lambda: entropy(np.eye(3)), "empirical_distribution"),
        (lambda: entropy(empirical_distribution(np.eye(3)), correction="nsb"), "chao"),
        (lambda: js_divergence(empirical_distribution(np.eye(3)), rp.Independent(4)), "3 and 4"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("name", ["rp", "own_energy"])
def test_on_an_accelerator(name):
    model = zoo.make(name, 6)
    x = zoo.exact_sample(model, 200)
    expected = kl_divergence(empirical_distribution(x), model), entropy(model).value
    with accelerator(float64=False) as device:
        model.to(device)
        seen = empirical_distribution(x.to(device))
        assert kl_divergence(seen, model) == pytest.approx(expected[0], rel=1e-4)
        assert entropy(exact_distribution(model)).value == pytest.approx(expected[1], rel=1e-4)
        assert np.isfinite(seen.log_prob(x.to(device))).all()
