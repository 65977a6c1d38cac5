"""A stream that learns: its surprises stay normalized, and it follows the data."""

import copy
import io
import pickle
import threading

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.contract import read_readout
from rp_torch.normalization import tracking
from rp_torch.stream import learning


def patterns(n, size):
    return rp.data.synthetic(n, size).patterns.numpy()


@pytest.mark.parametrize("name", ["rp", "composite", "own_features"])
def test_the_readout_is_the_weighted_mean_of_the_echo_rule(name):
    model, twin, data = zoo.make(name), zoo.make(name).double(), patterns(zoo.N, 60)
    stream, rule = rp.Stream(model, learn=True, lr=0.5, seed=3), rp.optim.EchoRule(twin, lr=0.5)
    rng, readouts = copy.deepcopy(stream._scoring._rng), []
    rule._state["mean_square"] = stream._scoring._learner.mean_square
    for x in data:
        stream.step(x)
        rule.observe(x, x ^ (rng.random(zoo.N) < 1.5 / zoo.N))
        rule.step()
        readouts.append(read_readout(twin))
    expected = np.average(readouts, 0, np.arange(1, 61))
    assert np.abs(expected - read_readout(zoo.make(name))).max() > 0.05
    assert read_readout(model) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("n_seen", [0, 128, 700])
def test_the_probabilities_of_all_next_patterns_sum_to_one(n_seen):
    stream = rp.Stream(rp.KPairwise(4), learn=True, lr=0.1, seed=0)
    for x in patterns(4, 700)[:n_seen]:
        stream.step(x)
    state, surprises = stream.state_dict(), []
    for x in zoo.every_pattern(4):
        stream.load_state_dict(state)
        surprises.append(stream.step(x))
    assert np.exp(-np.array(surprises)).sum() == pytest.approx(1, abs=1e-6)
    assert (np.ptp(surprises) > 0.1) == (n_seen > 0)


def test_a_tracked_log_z_has_the_stated_error():
    """The couplings of a ferromagnet drift, and its log Z is known all along."""
    z = []
    for seed in range(12):
        rng, (model, _) = np.random.default_rng(seed), zoo.ferromagnet(24, 2.0, 0.0)
        track = tracking.anchor(model, rng)
        for coupling in (0.03, 0.06, 0.09):
            target, log_z = zoo.ferromagnet(24, 2.0, coupling)
            track = tracking.follow(model, track, read_readout(target), rng)
        assert track.n_moves == 3
        z.append((track.log_z.value - log_z) / track.log_z.stderr)
    assert 0.4 < np.sqrt(np.mean(np.square(z))) < 1.8


def test_a_leap_and_a_new_mode_each_bring_a_new_anchor():
    rng, (model, _) = np.random.default_rng(0), zoo.ferromagnet(24, 2.0, 0.0)
    target, log_z = zoo.ferromagnet(24, -1.0, 0.0)
    track = tracking.follow(model, tracking.anchor(model, rng), read_readout(target), rng)
    assert (track.n_moves, track.log_z.value) == (0, pytest.approx(log_z, abs=0.02))

    (model, _), (target, log_z) = zoo.ferromagnet(24, 6.0, 0.0), zoo.ferromagnet(24, 6.0, 0.55)
    track = tracking.follow(model, tracking.anchor(model, rng), read_readout(target), rng)
    assert track.log_z.value == pytest.approx(log_z, abs=0.1)
    with pytest.warns(rp.errors.NormalizerWarning, match="a mode far from its usual activity"):
        rp.Stream(target, learn=True, seed=0)


def test_a_learning_stream_resumes_exactly():
    data = patterns(24, 500)
    stream, loaded = (rp.Stream(rp.RPCircuit(24, 80, seed=0), learn=True, seed=s) for s in (0, 1))
    for x in data[:200]:
        stream.step(x)
    torch.save(stream.state_dict(), file := io.BytesIO())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    results = [
        ([(each.step(x), each.stderr) for x in data[200:]], read_readout(each.model).tolist())
        for each in (pickle.loads(pickle.dumps(stream)), loaded, stream)
    ]
    assert results[0] == results[1] == results[2]
    assert 0 < stream.stderr < 0.06
    with pytest.raises(ValueError, match="another model"):
        rp.Stream(rp.RPCircuit(8, 80), learn=True).load_state_dict(stream.state_dict())


def test_without_a_seed_no_step_waits_for_the_thread(monkeypatch):
    release = threading.Event()

    def held_up(*arguments):
        assert release.wait(20)
        return tracking.follow(*arguments)

    monkeypatch.setattr(learning, "follow", held_up)
    stream, data = rp.Stream(rp.Pairwise(6), learn=True), patterns(6, 400)
    with torch.inference_mode():
        surprises = [stream.step(x) for x in data]
    release.set()
    assert surprises == pytest.approx([6 * np.log(2)] * 400)
    stream.state_dict()  # which waits
    assert stream.step(np.zeros(6)) < 6 * np.log(2) - 0.01


def test_surprise_falls_jumps_at_a_change_and_recovers():
    rng = np.random.default_rng(0)
    rates = np.linspace(0.02, 0.5, 10)
    entropy = -(rates * np.log(rates) + (1 - rates) * np.log1p(-rates)).sum()
    data = rng.random((30_000, 10)) < rates
    data[12_000:] = data[12_000:, ::-1]
    stream = rp.Stream(rp.Independent(10), learn=True, lr=0.02, seed=0)
    excess = np.array([stream.step(x) for x in data]).reshape(-1, 1000).mean(1) - entropy
    assert excess[9:12].mean() < 0.15
    assert excess[12] > 1.5
    assert excess[-3:].mean() < 0.2


@pytest.mark.slow
def test_one_pass_over_visual_cortex_comes_near_the_batch_fit(recordings):
    raster, model = rp.data.load_dataset("visual_cortex"), rp.RPCircuit(50, 2000, seed=0)
    stream = rp.Stream(model, learn=True, seed=0)
    for x in raster.patterns.numpy():
        stream.step(x)
    rp.normalize(model, seed=0)
    assert model.log_prob(raster).mean() / np.log(2) > -15.98 - 0.3  # the batch fit is at -15.98
