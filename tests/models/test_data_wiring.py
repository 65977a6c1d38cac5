import tracemalloc

import numpy as np
import pytest
import torch
from scipy.stats import entropy

import rp_torch as rp
from rp_torch import backends, contract
from rp_torch.nn import data_wiring, partners
from rp_torch.optim.likelihood.count_steps import is_step
from rp_torch.optim.likelihood.prior import default_l2, make_prior
from rp_torch.optim.loop import Loop
from rp_torch.selection import circuit


def assemblies(n, n_patterns, seed=0):
    """Neurons of unequal rates, of which each run of six fires together now and then."""
    rates = np.random.default_rng(0).uniform(0.005, 0.08, n)
    rng = np.random.default_rng(seed)
    active = np.repeat(rng.random((n_patterns, n // 6)) < 0.04, 6, axis=1)
    return rp.Raster(rng.random((n_patterns, n)) < np.where(active, 0.6, rates))


def sizes(model):
    return {group.kind: group.size for group in model.feature_groups()}


def test_partners_are_those_of_the_most_mutual_information(monkeypatch):
    monkeypatch.setattr(partners, "_BLOCK", 3)
    x = assemblies(18, 3000).patterns.numpy()
    x[:, 7] ^= 1
    x = x[np.r_[True, (x[1:] != x[:-1]).any(1)]]
    found = partners.find_partners(x, 5)
    for i in range(18):
        assert set(found.neurons[i]) | {i} == set(range(i // 6 * 6, i // 6 * 6 + 6))
        for j, nats in zip(found.neurons[i], found.information[i], strict=True):
            table = np.bincount(2 * x[:, i] + x[:, j]).reshape(2, 2)
            naive = entropy(table.sum(0)) + entropy(table.sum(1)) - entropy(table.ravel())
            assert nats == pytest.approx(naive, abs=1e-5)
        assert np.array_equal(found.signs[i], np.sign(np.corrcoef(x.T)[i, found.neurons[i]]))


def test_no_table_of_all_pairs_is_held():
    x = (np.random.default_rng(0).random((64, 6000)) < 0.01).view(np.uint8)
    partners.find_partners(x[:, :9], 2)  # compile
    tracemalloc.start()
    partners.find_partners(x, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 6000**2


def test_the_size_follows_the_structure_in_the_data():
    related = assemblies(120, 1500)
    apart = np.random.default_rng(0).permuted(related.patterns.numpy(), axis=0)
    many, few = (sizes(rp.RPCircuit.from_data(x, seed=0))["projections"] for x in (related, apart))
    assert few < 120 < 3 * 120 < many


@pytest.mark.parametrize("stagger", [0, 1])
def test_slow_neurons_that_overlap_by_chance_are_no_partners(stagger):
    x = np.repeat(np.random.default_rng(0).random((40, 100)) < 0.08, 10, axis=0)
    x = np.stack([np.roll(train, stagger * i) for i, train in enumerate(x.T)], axis=1)
    assert partners.find_partners(x.view(np.uint8), 8).n_real.sum() < 20


@pytest.mark.parametrize("motif", [m for m in data_wiring.MOTIFS if m.ranks.start < 2], ids=str)
@pytest.mark.parametrize(("rate", "negative"), [(0.01, 0), (0.05, 0.5), (0.7, 0), (0.5, 0.8)])
def test_a_motif_fires_as_it_says(monkeypatch, motif, rate, negative):
    monkeypatch.setattr(data_wiring, "MOTIFS", [motif])
    near = (np.arange(70)[:, None] + np.arange(1, 33)) % 70
    rng = np.random.default_rng(0)
    signs = np.where(rng.random(near.shape) < negative, -1, 1).astype(np.int8)
    data = (rng.random((301, 70)) < rate).view(np.uint8)
    found = partners.Partners(near, np.ones(near.shape), signs, 0.0 * near)
    rows = data_wiring.group_projections(found, data)
    x = rng.random((500, 70)) < np.linspace(0, 1, 500)[:, None] ** 2

    def count(x):
        agree = x[:, near[:, motif.ranks]] == (signs[:, motif.ranks] > 0)
        return agree.sum(2) + x * (not motif.gated)

    reached = (count(data) >= np.arange(35)[:, None, None]).mean(1)
    level = 34 - np.abs(reached - 0.5).round(9)[::-1].argmin(0)  # the highest of equally good ones
    level = np.minimum(level, count(data).max(0) + 1) + motif.extra
    expected = (count(x) >= level) & (x | (not motif.gated))
    if motif.gated and len(motif.ranks) == 1:
        expected = x & x[:, near[:, motif.ranks.start]]
    fires = x @ rows.T > data_wiring.THETA
    assert np.array_equal(fires, expected ^ expected[0])  # the first pattern is silence


def test_inputs_that_exclude_each_other_are_hardly_ever_on_together():
    letters = np.random.default_rng(0).integers(4, size=(1000, 4, 1))
    data = (letters == np.arange(3)).reshape(1000, 12)
    rp.fit(model := rp.RPCircuit.from_data(data, seed=0), data, l2=15, seed=0, progress=False)
    every = np.arange(2**12)[:, None] >> np.arange(12) & 1
    forbidden = every[(every.reshape(-1, 4, 3).sum(2) > 1).any(1)]
    assert model.log_prob(forbidden).exp().sum() < 2 * 12 / 1000  # twice for each pair in the data


def test_a_weak_common_input_is_read_by_thresholds_at_its_quantiles():
    rng = np.random.default_rng(0)
    common, signs = rng.normal(size=(3000, 1)), rng.choice([-1, 1], 60)
    x = (rng.normal(size=(3000, 60)) + 0.3 * common * signs > 0).view(np.uint8)
    weights = data_wiring._components(x)
    assert (np.abs(np.sign(weights.toarray()) @ signs) == 60).all()
    shares = np.abs((x @ weights.T > data_wiring.THETA).mean(0) - 0.5)
    np.testing.assert_allclose(shares, np.abs(np.arange(0.05, 1, 0.1) - 0.5), atol=0.02)


def test_a_fit_starts_at_the_distribution_of_spike_counts():
    rng = np.random.default_rng(0)
    data = rng.random((20_000, 12)) < rng.beta(1, 2, (20_000, 1))
    Loop(model := rp.RPCircuit.from_data(data, seed=0), data, seed=0)
    rp.normalize(model)
    synchrony = rp.evaluate(model, data).synchrony()
    np.testing.assert_allclose(synchrony.model, synchrony.data, atol=0.01)


def test_rates_and_counts_are_lowered_without_changing_a_feature():
    model = rp.RPCircuit.from_data(assemblies(30, 2000), seed=0)
    backend = backends.select(model)
    assert backend.form.n_units == sizes(model)["projections"]
    x = (
        torch.rand(200, 30, generator=torch.Generator().manual_seed(0))
        < torch.linspace(0, 1, 200)[:, None]
    )
    contract.write_readout(model, np.random.default_rng(0).normal(size=model.n_features))
    np.testing.assert_allclose(backend.energies(x.byte()), model(x).detach(), atol=1e-3)
    assert np.array_equal(backend.feature_counts(x.byte()), model.features(x).sum(0))


def test_groups_survive_a_file_and_other_circuits_have_none(tmp_path):
    model = rp.RPCircuit.from_data(assemblies(12, 500), seed=0)
    rp.save(model, tmp_path / "model.pt")
    assert rp.load(tmp_path / "model.pt").feature_groups() == model.feature_groups()
    same = rp.RPCircuit.from_weights(model.projection.to_scipy(), model.threshold.theta)
    assert list(sizes(same)) == ["projections"]
    assert "n_rates" not in same.rebuild_settings()


def test_the_prior_makes_counts_above_the_data_ever_costlier():
    data = assemblies(60, 1000)
    model, largest = rp.RPCircuit.from_data(data, seed=0), int(data.patterns.sum(1).max())
    centre = make_prior(model, data, default_l2(model, data)).centre
    contract.write_readout(model, np.r_[np.zeros(60), centre[60:]])
    cost = model(torch.ones(61, 60).tril(-1)).detach()
    assert not cost[: largest + 1].any()
    assert (cost.diff() >= 0).all()
    assert cost[-1] > 60 - largest


def test_a_wide_step_costs_no_less_than_any_count_that_it_covers():
    raster = assemblies(120, 2000)
    model = rp.RPCircuit.from_data(raster, seed=0)
    centre = make_prior(model, raster, default_l2(model, raster)).centre
    of_each_count = torch.ones(121, 120).tril(-1)
    costs = model.features(of_each_count).numpy() @ (centre * is_step(model))
    excess = (np.arange(121) - int(raster.patterns.sum(1).max())).clip(min=0)
    assert (costs >= np.minimum(0.5 * excess + 0.1 * excess**2, 3 * excess) - 1e-6).all()


def test_the_warm_up_puts_no_cost_on_bursts_that_the_model_does_not_yet_have():
    rng = np.random.default_rng(0)
    raster = rp.Raster(rng.random((6000, 60)) < 0.03 * rng.lognormal(0, 0.7, (6000, 1)))
    model = rp.RPCircuit.from_data(raster, seed=0)
    contract.write_readout(model, make_prior(model, raster, default_l2(model, raster)).centre)
    loop, burst = Loop(model, raster, seed=0), 18  # independent neurons do that once in 10¹⁰ bins
    unseen = is_step(model) & (model.features(torch.arange(60) < burst).numpy() == 0)
    before = contract.read_readout(model)
    loop.step()
    assert raster.patterns.sum(1).max() > burst
    assert (contract.read_readout(model)[unseen] <= before[unseen] + 1e-6).all()


@pytest.mark.slow
def test_it_beats_random_projections_in_a_large_population():
    train, test = assemblies(120, 3000), assemblies(120, 3000, seed=1)
    wired = rp.RPCircuit.from_data(train, seed=0)
    random = rp.RPCircuit(120, wired.n_projections, seed=0)
    for model in (wired, random, independent := rp.Independent(120)):
        assert rp.fit(model, train, seed=0, progress=False).converged
    for other in (random, independent):
        lead = rp.evaluation.compare(wired, other, test)
        assert lead.value > 2 + 4 * lead.stderr


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_the_echo_rule_and_pruning_apply_and_spare_rates_and_counts():
    data = assemblies(12, 2000)
    model = rp.RPCircuit.from_data(data, 120, seed=0)
    kept, before = 120 - sizes(model)["projections"], model.projection.to_dense()
    rp.fit(
        model,
        data,
        rule="echo",
        epochs=30,
        prune=rp.optim.Pruning("random", 0.3),
        seed=0,
        progress=False,
    )
    after = model.projection.to_dense()
    assert torch.equal(after[:kept], before[:kept])
    assert not torch.equal(after, before)
    rp.fit(independent := rp.Independent(12), data, progress=False)
    assert rp.evaluation.compare(model, independent, data).value > 0.3


@pytest.mark.parametrize("size", [1, 10, 30, 33, 80, 3000])
@pytest.mark.filterwarnings("ignore:.*too few to give each")
def test_a_size_that_is_given_is_kept_and_every_neuron_is_read(size):
    model = rp.RPCircuit.from_data(assemblies(30, 500), size, seed=0)
    assert model.n_projections == size
    assert model.projection.to_dense().any(0).all()


def test_fewer_projections_than_neurons_warn_and_are_not_left_to_fire_half_of_the_time():
    data = assemblies(18, 2000)
    with pytest.warns(UserWarning, match="too few to give each"):
        model = rp.RPCircuit.from_data(data, 14, seed=0)
    rp.fit(model, data, seed=0, progress=False)
    assert model.given().mean.max() < 2 * data.patterns.float().mean(0).max()


@pytest.mark.parametrize(
    "x", [np.zeros((50, 4)), np.ones((50, 4)), np.eye(3)[:1], np.eye(9)[:, :1], np.eye(2)]
)
def test_degenerate_recordings_can_be_wired_and_fitted(x):
    model = rp.RPCircuit.from_data(x, seed=0)
    rp.fit(model, x, seed=0, progress=False)
    assert model.log_prob(x).isfinite().all()


@pytest.mark.parametrize(
    ("n", "n_patterns", "wiring", "random"),
    [
        (12, 5000, "auto", True),
        (12, 200, "auto", False),
        (72, 5000, "auto", False),
        (72, 200, "random", True),
        (12, 5000, "data", False),
    ],
)
def test_auto_draws_at_random_only_for_few_neurons_with_many_spikes(n, n_patterns, wiring, random):
    data = assemblies(n, n_patterns)
    for size in (None, 300):
        made = circuit(n, size, wiring=wiring, data=data, seed=0)
        expected = (
            rp.RPCircuit(n, size or 2000, seed=0)
            if random
            else rp.RPCircuit.from_data(data, size, seed=0)
        )
        assert torch.equal(made.projection.to_dense(), expected.projection.to_dense())


def test_auto_gives_unrelated_neurons_their_own_rates():
    data = np.random.default_rng(0).random((5000, 20)) < 0.1
    assert sizes(circuit(20, data=data, seed=0))["rates"] == 20


def test_the_search_of_a_large_adapted_circuit_starts_from_partners():
    model = rp.AdaptedRP(72, 40, seed=0)
    metrics = Loop(model, assemblies(72, 1000), seed=0).step()
    assert metrics["projections"] >= 20
    for inputs in model.projection.to_dense()[:20]:
        assert len((inputs.nonzero() // 6).unique()) == 1
