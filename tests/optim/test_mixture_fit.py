import io

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.kernels.mixture import Spikes
from rp_torch.optim.em.member import Member, Training
from rp_torch.optim.loop import Loop
from rp_torch.optim.ranks import Ranks


def planted(n_neurons=24, n_components=4):
    model = rp.Mixture(n_neurons, n_components, seed=1)
    model.log_odds.data = 2 * model.log_odds.data + 2
    rp.normalize(model)
    return model


def fitted(data, *size, n_members=1, **options):
    model = rp.Mixture(data.shape[1], *size, n_members=n_members)
    return model, rp.fit(model, data, seed=0, progress=False, **options)


def test_a_planted_mixture_is_recovered():
    truth = planted()
    model, report = fitted(truth.sample(20_000, seed=0), 4)
    assert report.converged
    # Maximum likelihood loses parameters / (2 patterns) nats on average.
    loss = rp.evaluation.compare(truth, model, truth.sample(50_000, seed=1))
    assert loss.value < 3 * 100 / (2 * 20_000) / np.log(2)
    nearest = torch.cdist(truth.rates, model.rates, p=np.inf).min(1)
    assert nearest.values.max() < 5 * np.sqrt(0.25 / 5000)
    assert sorted(nearest.indices.tolist()) == [0, 1, 2, 3]


def test_spare_components_do_not_learn_noise_by_heart():
    noise = np.random.default_rng(0).random((200 + 5000, 30)) < 0.2
    episodes = np.repeat(noise[:200], 10, axis=0)  # as in calcium imaging
    model, _ = fitted(episodes, 128, n_members=2)
    entropy = -30 * (0.2 * np.log2(0.2) + 0.8 * np.log2(0.8))
    assert rp.evaluate(model, noise[200:]).bits_per_pattern > -entropy - 0.25


def test_overlapping_trials_are_not_validated_on_their_own_bins():
    noise = np.random.default_rng(0).random((600 + 5000, 30)) < 0.2
    bins = (np.arange(0, 570, 6)[:, None] + np.arange(30)).ravel()  # each lies in five trials
    trials = np.arange(len(bins)) // 30
    raster = rp.Raster(noise[bins], trials=trials, times=0.02 * bins, bin_size=0.02)
    report = rp.fit(model := rp.Mixture(30, 128), raster, seed=0, progress=False)
    entropy = -30 * (0.2 * np.log2(0.2) + 0.8 * np.log2(0.8))
    assert rp.evaluate(model, noise[600:]).bits_per_pattern > -entropy - 0.25
    assert report.penalties["shrinkage"] > 100


def test_members_differ_and_weigh_the_same():
    model, _ = fitted(planted().sample(1000, seed=0), 16, n_members=6)
    np.testing.assert_allclose(model.gate.reshape(6, 16).sum(1), 1 / 6, rtol=1e-4)
    assert len(model.log_odds.detach().reshape(6, -1).unique(dim=0)) == 6


def test_an_epoch_is_the_leave_one_fold_out_update():
    x = planted().sample(300, seed=0).numpy().reshape(3, 100, -1)
    member = Member(Training.of([Spikes.of(fold) for fold in x], 24), 20, np.random.default_rng(0))
    counts, mean = [c.astype(float) for c in member.counts], member.folds.baseline
    for k, fold in enumerate(x):
        others = sum(counts) - counts[k]
        gain = (others[:-1].sum(0) + 1) / (others[-1] * mean.sum() + 1)
        rates = (others[:-1] + 7 * gain * mean / (1 - mean + gain * mean)) / (others[-1] + 7)
        joint = np.where(fold[..., None], rates, 1 - rates).prod(1) * (others[-1] + 0.1)
        counts[k] = np.c_[fold, np.ones(100)].T @ (joint**0.5 / (joint**0.5).sum(1, keepdims=True))
    member.epoch(shrinkage=7.0, temperature=2.0)
    np.testing.assert_allclose(member.counts, counts, rtol=1e-3, atol=1e-4)


def test_resuming_anywhere_and_any_thread_count_or_rank_give_the_same_model():
    raster = rp.Raster(planted(12).sample(10_000, seed=0))

    def start(**options):
        model = rp.Mixture(12, 16, n_members=5)
        return model, Loop(model, raster, **{"seed": 0} | options).algorithm

    def finish(model, algorithm):
        while not algorithm.done:
            algorithm.step()
        return model.state_dict(), algorithm.report()

    (whole, algorithm), checkpoints = start(), []
    while not algorithm.done:
        algorithm.step()
        torch.save([whole.state_dict(), algorithm.state_dict()], file := io.BytesIO())
        checkpoints.append(file.getvalue())

    results = []
    for checkpoint in checkpoints[1 :: len(checkpoints) // 4] + checkpoints[-2:]:
        model, resumed = start(seed=5)
        weights, state = torch.load(io.BytesIO(checkpoint), weights_only=True)
        model.load_state_dict(weights)
        resumed.load_state_dict(state)
        results.append(finish(model, resumed))
    threads = torch.get_num_threads()
    torch.set_num_threads(threads + 2)
    try:
        results.append(finish(*start(ranks=Ranks(1, 2))))
    finally:
        torch.set_num_threads(threads)
    for weights, report in results:
        torch.testing.assert_close(weights, whole.state_dict(), rtol=0, atol=0)
        assert report == algorithm.report()


@pytest.mark.parametrize("n_patterns", [1, 7, 150])
@pytest.mark.parametrize("pattern", [[0], [0, 0, 0], [1, 1, 1], [1, 0, 1]])
def test_constant_patterns_give_a_proper_model_that_prefers_them(n_patterns, pattern):
    model, report = fitted(np.tile(pattern, (n_patterns, 1)), 20)
    assert report.converged
    assert ("too few" in report.message) == (n_patterns < 100)
    assert model.log_prob(pattern) > model.log_prob(1 - np.array(pattern)) > -np.inf


def test_options_are_used_and_an_unfinished_fit_warns():
    data = planted().sample(500, seed=0)
    model, report = fitted(data, 16, shrinkage=5000, temperature=3)
    assert "temperature 3 and shrinkage 5e+03" in report.message
    assert model.rates.std(0).max() < 0.1 * planted().rates.std(0).max()
    with pytest.warns(UserWarning, match="stopped after 2 of"):
        assert not fitted(data, 16, max_iterations=2)[1].converged
    for name in ("shrinkage", "temperature", "max_iterations"):
        with pytest.raises(ValueError, match=name):
            fitted(data, 16, **{name: 0})
