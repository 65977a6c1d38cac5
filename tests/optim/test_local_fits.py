"""Whole fits by the echo rule, with pruning and of classifiers."""

import copy
import io
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.contract import read_readout, write_readout
from rp_torch.nn.drawing import unread_neurons
from rp_torch.optim import Pruning
from rp_torch.optim.loop import Loop
from rp_torch.optim.ranks import Ranks

pytestmark = pytest.mark.filterwarnings("error")


def population(n, size, seed=0):
    """Neurons whose rates rise together now and then, which is the label."""
    rng = np.random.default_rng(seed)
    active = rng.random(size) < 0.3
    rates = np.linspace(0.03, 0.15, n) * np.where(active, 3, 1)[:, None]
    return rp.Raster(rng.random((size, n)) < rates, labels=np.where(active, "up", "down"))


def fitted(model, data, **options):
    report = rp.fit(model, data, seed=0, progress=False, **options)
    assert report.converged
    return rp.evaluate(model, data).bits_per_pattern


def run(algorithm):
    metrics = []
    while not algorithm.done:
        metrics.append(algorithm.step())
    return metrics


def assert_same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("options", [{}, {"batch_size": 256, "epochs": 100}])
@pytest.mark.parametrize("make", [lambda: rp.RPCircuit(10, 200, seed=0), lambda: rp.KPairwise(10)])
def test_the_echo_rule_nears_maximum_likelihood(make, options):
    data = population(10, 5000)
    assert fitted(make(), data, rule="echo", **options) > fitted(make(), data) - 0.03


@pytest.mark.parametrize(("n", "size"), [(1, 50), (10, 1), (10, 30)])
def test_defaults_do_not_overfit_tiny_data(n, size):
    model = rp.RPCircuit(n, 100, seed=0)
    fitted(model, population(n, size), rule="echo")
    assert rp.evaluate(model, population(n, 1000, seed=1)).bits_per_pattern > -n


def test_every_epoch_shows_each_pattern_once():
    algorithm = Loop(
        rp.Independent(4), population(4, 30_000), rule="echo", epochs=5, seed=0
    ).algorithm
    rows = np.r_[algorithm._rows(0, 77), algorithm._rows(77, 150_000)].reshape(5, -1)
    assert (np.sort(rows) == np.arange(30_000)).all()
    assert len(np.unique(rows, axis=0)) == 5
    assert run(algorithm)[-1]["passes"] == 5


def test_the_report_measures_the_errors_and_warns_of_too_little_training():
    model, data = rp.RPCircuit(6, 30, seed=0), population(6, 4000)
    with pytest.warns(UserWarning, match="did not converge.*epochs"):
        report = rp.fit(model, data, rule="echo", epochs=1, lr=1e-9, seed=0, progress=False)
    everything = torch.cartesian_prod(*[torch.arange(2)] * 6)
    uniform, seen = (model.features(x).mean(0) for x in (everything, data.patterns))
    variance = seen * (1 - seen) / 4000 + uniform * (1 - uniform) / 2**14
    expected = ((uniform - seen) ** 2 / variance).mean().sqrt().item()
    assert report.rms_error == pytest.approx(expected, rel=0.05)
    assert not report.converged


def test_a_model_that_runs_away_from_the_data_has_not_converged():
    """Echoes of sparse data never reach the deep well in which most neurons fire."""
    data = rp.Raster(np.random.default_rng(0).random((50, 12)) < 0.05)
    model = rp.Composite(rp.Independent(12), rp.RPCircuit.from_weights(np.ones((1, 12)), 5.5))
    write_readout(model, np.r_[np.full(12, 1.9), -30])
    algorithm = Loop(model, data, rule="echo", flip_probability=0.01, l2=0, seed=0).algorithm
    assert "unlike the data" in algorithm.report().message


def test_a_diverging_fit_stops():
    model = rp.RPCircuit(10, 50, seed=0)
    with pytest.raises(ValueError, match="diverged"):
        rp.fit(model, population(10, 1000), rule="echo", lr=100, seed=0, progress=False)
    assert model.readout.weight.isfinite().all()


@pytest.mark.parametrize("options", [{}, {"rule": "echo"}])
@pytest.mark.slow
def test_greedy_beats_random_and_random_beats_none(options):
    rng, scores = np.random.default_rng(0), []
    assemblies = (rng.random((3000, 4)) < 0.15).repeat(3, 1)  # structure for projections to find
    data = np.where(assemblies, 0.8, 0.03) > rng.random((3000, 12))
    for prune in (None, "random", "greedy"):
        models = [rp.RPCircuit(12, 16, indegree=3, seed=seed) for seed in range(2)]
        schedule = prune and Pruning(prune, 1, replacements_per_round=2)
        scores.append(np.mean([fitted(m, data, prune=schedule, **options) for m in models]))
    assert scores[0] < scores[1] < scores[2]


@pytest.mark.parametrize("selection", ["random", "greedy"])
def test_a_round_replaces_the_weakest_projections_and_nothing_else(selection, tmp_path):
    circuits = [rp.RPCircuit(8, 10, threshold=np.linspace(0.1, 1, 10), seed=s) for s in (0, 1)]
    model = rp.Composite(circuits[0], rp.Composite(rp.Independent(8), circuits[1]))
    weights = np.full(28, 0.5)
    weights[[3, 12, 20, 27]] = 0.1, 0.0, -0.1, 0.2  # 12 is a rate
    write_readout(model, weights)
    rp.normalize(model)
    x = population(8, 2000).patterns
    before = model.features(x)
    replaced = Pruning(selection, replacements_per_round=3).replace(model, x, seed=0)

    assert replaced.tolist() == [3, 20, 27]
    assert (model.features(x) != before).any(0).nonzero().ravel().tolist() == [3, 20, 27]
    weights[replaced] = 0
    np.testing.assert_array_equal(read_readout(model), weights)
    assert model.normalizer is None
    rp.normalize(model)
    torch.testing.assert_close(model.log_prob(x), -model(x) - model.normalizer.value)
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").log_prob(x), model.log_prob(x))


def test_no_neuron_becomes_unread():
    model = rp.RPCircuit.from_weights(np.kron(np.eye(4), np.ones(10)), 0.5)
    model.indegree = 2.0
    for seed in range(10):
        Pruning(replacements_per_round=2).replace(model, np.zeros((1, 40)), seed=seed)
        assert not len(unread_neurons(model.projection.to_scipy()))


def test_the_schedule_replaces_as_many_as_asked():
    model, prune = rp.RPCircuit(6, 10, seed=0), Pruning("random", 1.5, replacements_per_round=4)
    algorithm = Loop(model, population(6, 300), prune=prune, seed=0).algorithm
    assert "0 of 4 rounds" in algorithm.report().message
    metrics = run(algorithm)
    assert [m["replaced"] for m in metrics if "replaced" in m] == [4, 4, 4, 3]
    assert algorithm.planned == algorithm.report().iterations == len(metrics)


@pytest.mark.parametrize(
    ("make", "options", "match"),
    [
        (lambda: rp.Pairwise(6), {"prune": "random"}, "Pairwise has no"),
        (lambda: rp.RPClassifier(6, 2, 10), {"prune": "random"}, "RPClassifier has no"),
        (None, {"prune": Pruning(replacements_per_round=21)}, "replacements_per_round"),
        (None, {"prune": "best"}, "prune"),
        (None, {"prune": "greedy", "epochs": 2}, "epochs"),
        (None, {"rule": "echo", "flip_probability": 1}, "flip_probability"),
        (None, {"rule": "echo", "epochs": 0}, "epochs"),
        (None, {"rule": "echo", "effort": 0.5}, "effort"),
    ],
)
def test_bad_options_are_refused_before_anything_changes(make, options, match):
    model = make() if make else rp.RPCircuit(6, 20, seed=0)
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=match):
        rp.fit(model, population(6, 50), **options)
    assert_same(model, before)


@pytest.mark.parametrize(
    "name", ["selection", "replacements_per_synapse", "replacements_per_round"]
)
def test_a_bad_schedule_is_refused_by_name(name):
    with pytest.raises(ValueError, match=name):
        Pruning(**{name: 0})


GREEDY = Pruning("greedy", 0.25, replacements_per_round=5)
FITS = {
    "echo": (10, None, {"rule": "echo", "epochs": 30}),
    "pruned echo": (10, None, {"rule": "echo", "epochs": 30, "prune": GREEDY}),
    "pruned exact": (10, None, {"prune": GREEDY}),
    "pruned sampled": (21, None, {"prune": GREEDY, "max_iterations": 20, "n_chains": 128}),
    "classifier echo": (10, 2, {"rule": "echo", "epochs": 30}),
    "classifier exact": (10, 2, {}),
}


def build(name):
    n, n_classes, options = FITS[name]
    model = rp.RPClassifier(n, 2, 40, seed=0) if n_classes else rp.RPCircuit(n, 40, seed=0)
    return model, population(n, 2000), options


@pytest.mark.parametrize("name", FITS)
def test_a_resumed_fit_ends_as_one_left_alone(name):
    model, data, options = build(name)
    algorithm, files = Loop(model, data, **options, seed=0).algorithm, []
    while not algorithm.done:
        replaced = "replaced" in algorithm.step()
        torch.save([model.state_dict(), algorithm.state_dict()], file := io.BytesIO())
        files.append((file.getvalue(), replaced))
    report = algorithm.report()
    chosen = {0, len(files) * 2 // 3, len(files) - 1} | {i for i, f in enumerate(files) if f[1]}
    for turn, index in enumerate(sorted(chosen)):
        weights, state = torch.load(io.BytesIO(files[index][0]), weights_only=True)
        other = build(name)[0]
        if turn % 2:
            other.load_state_dict(weights)
        resumed = Loop(other, data, **options, seed=1).algorithm
        if not turn % 2:
            other.load_state_dict(weights)
        resumed.load_state_dict(state)
        run(resumed)
        assert_same(other, model)
    assert resumed.report() == report


def test_the_state_of_another_schedule_is_refused():
    model, data, options = build("echo")
    state = Loop(model, data, **options).algorithm.state_dict()
    for other in ({"epochs": 3}, {"prune": "random"}):
        with pytest.raises(ValueError, match="Resume with the same"):
            Loop(model, data, **options | other).algorithm.load_state_dict(state)


def on_two_ranks(work):
    barrier, slots = threading.Barrier(2, timeout=20), [None, None]

    def ranks(rank):
        def total(array):
            slots[rank] = np.array(array)
            barrier.wait()
            result = slots[0] + slots[1]
            barrier.wait()
            return result

        return Ranks(rank, 2, total)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, map(ranks, range(2))))


@pytest.mark.parametrize("name", FITS)
def test_two_ranks_end_with_one_model(name):
    def work(ranks):
        model, data, options = build(name)
        algorithm = Loop(model, data, **options, ranks=ranks).algorithm
        run(algorithm)
        algorithm.state_dict()
        return model, algorithm.report()

    (first, report), (second, other) = on_two_ranks(work)
    assert_same(first, second)
    assert report == other


def test_two_ranks_reach_the_likelihood_of_one():
    def work(ranks):
        model = rp.RPCircuit(10, 200, seed=0)
        run(Loop(model, data, rule="echo", epochs=40, seed=0, ranks=ranks).algorithm)
        rp.normalize(model)
        return rp.evaluate(model, data).bits_per_pattern

    data = population(10, 5000)
    assert on_two_ranks(work)[0] == pytest.approx(work(Ranks()), abs=0.03)
