import io
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import rp_torch as rp
from rp_torch.models.drives.base import Context
from rp_torch.optim.conditional import linear
from rp_torch.optim.loop import Loop

History, Network, Tuning = rp.drives.History, rp.drives.Network, rp.drives.Tuning


def fit(model, raster, **options):
    return rp.fit(model, raster, seed=0, progress=False, **options)


def bits(model, raster):
    return rp.evaluate(model, raster).bits_per_pattern


@pytest.fixture(scope="module")
def known(recording, scramble):
    """A GLM of the past and an angle, with training and test patterns drawn from it."""
    raster = recording(16_000, 6, trials=np.arange(16_000) // 200)
    truth = rp.Conditional(None, History(6, (1, 4)), Tuning(6, "angle", period=2 * np.pi))
    scramble(truth, raster)
    with torch.no_grad():
        truth.drives[0].bias -= 2
        phases = torch.arange(32)[:, None] * 2 * np.pi / 32 + torch.arange(6)
        truth.drives[1].weight.copy_(1.5 * phases.cos())
    return truth, *truth.simulate(raster, seed=0).split(seed=0)


def glm():
    return rp.Conditional(None, History(6, (1, 4)), Tuning(6, "angle", period=2 * np.pi))


@pytest.mark.parametrize("group", [192, 4])
def test_the_linear_fit_ends_where_autograd_finds_no_slope(known, monkeypatch, group):
    monkeypatch.setattr(linear, "_GROUP", group)
    monkeypatch.setattr(linear, "_TOLERANCE", 2e-8)
    _, train, _ = known
    model = glm()
    assert fit(model, train, l2=30.0).converged
    logits = Context.of(train).logits(model.drives, np.arange(len(train)))
    loss = torch.nn.functional.binary_cross_entropy_with_logits(
        logits, train.patterns.float(), reduction="sum"
    )
    coupling = model.drives[0].coupling
    (slope,) = torch.autograd.grad(loss + 15 * coupling.square().sum(), coupling)
    assert slope.abs().max() < 1  # its sampling SD is about 15, and the penalty's pull up to 25


def test_a_known_model_is_recovered(known):
    truth, train, test = known
    report = fit(model := glm(), train)
    assert report.converged
    assert report.max_error < 1
    # About 120 free weights cost 120 / 2 nats over the training patterns.
    assert bits(truth, test) - bits(model, test) < 3 * 60 / len(train) / np.log(2)
    true = truth.drives[0].filters()
    assert (model.drives[0].filters() - true).norm() < 0.4 * true.norm()


def test_held_out_runs_switch_off_what_only_overfits(recording):
    train, test = recording(3000, 12).split(seed=0)
    chosen, weak = (rp.Conditional(None, History(12), Tuning(12, "place")) for _ in range(2))
    fit(chosen, train)
    fit(weak, train, l2=0.5)
    chance = -12 * (0.2 * np.log2(5) + 0.8 * np.log2(1.25))
    assert bits(chosen, test) > bits(weak, test) + 0.3
    assert abs(bits(chosen, test) - chance) < 4 * rp.evaluate(chosen, test).stderr


def test_neurons_that_never_or_always_fire_stay_finite(recording):
    raster = recording(1000, 9)
    raster.patterns[:, 0], raster.patterns[:, 1] = 0, 1
    model = rp.Conditional(None, History(9), Tuning(9, "side"))
    assert fit(model, raster).converged
    logits = model.logits(raster)
    assert -20 < logits[:, 0].min() <= logits[:, 0].max() < -5
    assert 4 < logits[:, 1].min() <= logits[:, 1].max() < 40


@pytest.mark.slow
def test_an_energy_is_recovered_under_the_drives(recording, scramble):
    raster = recording(24_000, 6, trials=np.arange(24_000) // 100)
    truth = scramble(rp.Conditional(rp.Pairwise(6), History(6, (1, 4))), raster)
    with torch.no_grad():
        truth.model.readout.weight *= 3
    train, test = truth.simulate(raster, seed=0).split(seed=0)
    model, plain = (rp.Conditional(e, History(6, (1, 4))) for e in (rp.Pairwise(6), None))
    assert fit(model, train).converged
    fit(plain, train)
    assert (
        bits(truth, test) - bits(model, test) < 0.015 < 0.1 < bits(model, test) - bits(plain, test)
    )
    assert_allclose(
        model.model.readout.weight.data[6:], truth.model.readout.weight.data[6:], atol=0.3
    )


@pytest.mark.slow
def test_a_network_and_a_hidden_layer_learn_what_a_glm_cannot(recording):
    raster, rng = recording(8000, 3), np.random.default_rng(1)
    x, light = raster.patterns.numpy(), raster.covariates["light"]
    x[:, :2] = rng.random((8000, 2)) < 0.5
    x[1:, 2] = x[:-1, 0] ^ x[:-1, 1] ^ (rng.random(7999) < 0.1)
    train, test = raster.split(seed=0)
    fit(model := rp.Conditional(None, History(3, (1,), hidden=16)), train)
    assert bits(model, test) > -2 - 0.469 - 0.08  # the entropy of a 10% flip, and 4 SE

    x[1:, 0] = rng.random(7999) < 1 / (1 + np.exp(2 - 2 * light[:-1, 1]))
    module = torch.nn.Sequential(torch.nn.Flatten(), layer := torch.nn.Linear(4, 3))
    fit(rp.Conditional(None, Network(module, "light", lags=2)), raster)
    assert_allclose([*layer.weight.data[0], layer.bias.data[0]], [0, 2, 0, 0, -2], atol=0.25)


@pytest.mark.parametrize("is_planted", [True, False])
def test_only_a_hidden_layer_with_much_to_learn_is_hurried(is_planted):
    x = np.random.default_rng(0).random((40_000, 3)) < 0.5
    if is_planted:  # a third of the entropy, and none of it linear
        x[1:, 2] = x[:-1, 0] ^ x[:-1, 1]
    drive = History(3, (1,), hidden=16)
    loop, dropout = Loop(rp.Conditional(None, drive), x, seed=0, batch_size=128), drive.dropout
    while loop.algorithm.adam.progress.rounds < 2:
        loop.step()
    assert (loop.algorithm.adam.progress.pace > 1) == is_planted
    assert drive.dropout == dropout > 0


def rich():
    return rp.Conditional(rp.Pairwise(6), History(6, (1, 4), hidden=4), Tuning(6, "side"))


@pytest.mark.parametrize("build", [glm, pytest.param(rich, marks=pytest.mark.slow)])
def test_a_fit_resumes_exactly_from_any_step(known, build):
    train, stored, before = known[1][:1500], [], torch.get_rng_state()

    def keep(loop, metrics):
        torch.save([loop.model.state_dict(), loop.state_dict()], file := io.BytesIO())
        stored.append(file.getvalue())

    Loop(whole := build(), train, seed=0).run(keep)
    assert torch.equal(before, torch.get_rng_state())
    for content in stored[1::9] if build is glm else [stored[-3]]:
        weights, state = torch.load(io.BytesIO(content), weights_only=True)
        (model := build()).load_state_dict(weights)
        Loop(model, train, seed=0, resume=state).run()
        assert torch.equal(model.logits(train), whole.logits(train))


def test_a_fit_that_is_cut_short_says_so(known):
    with pytest.warns(UserWarning, match="max_iterations"):
        assert not fit(glm(), known[1], max_iterations=3).converged


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_lightning_gives_the_fit_of_rp_fit(known, tmp_path, devices):
    import lightning

    train, test = known[1][:3000], known[2]
    fit(alone := rich(), train)
    module = rp.training.GradientModule(model := rich(), seed=0)
    with warnings.catch_warnings(action="ignore"):
        lightning.Trainer(
            accelerator="cpu",
            devices=devices,
            strategy="ddp_spawn" if devices > 1 else "auto",
            max_epochs=-1,
            default_root_dir=tmp_path,
            logger=False,
            enable_progress_bar=False,
        ).fit(module, rp.training.RasterDataModule(train, test))
    assert module.report.converged
    assert_allclose(bits(model, test), bits(alone, test), atol=0 if devices == 1 else 0.03)
