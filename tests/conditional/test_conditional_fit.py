import copy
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


def test_held_out_bins_switch_off_what_only_overfits(recording):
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
def test_only_a_hidden_layer_with_much_to_learn_is_sped_up(is_planted):
    x = np.random.default_rng(0).random((40_000, 3)) < 0.5
    if is_planted:  # a third of the entropy, and none of it linear
        x[1:, 2] = x[:-1, 0] ^ x[:-1, 1]
    drive = History(3, (1,), hidden=16)
    loop, dropout = Loop(rp.Conditional(None, drive), x, seed=0, batch_size=128), drive.dropout
    while loop.algorithm.adam.progress.rounds < 2:
        loop.step()
    assert (loop.algorithm.adam.progress.pace > 1) == is_planted
    assert drive.dropout == dropout > 0


def repeats(rates, n_trials, **covariates):
    """Training and test trials of neurons that are independent given the bin of the trial."""
    rng, trials = np.random.default_rng(1), np.repeat(range(n_trials), len(rates))
    x = rng.random((n_trials, *rates.shape)) < rates
    raster = rp.Raster(x.reshape(len(trials), -1), trials=trials)
    tiled = {name: np.concatenate([values] * n_trials) for name, values in covariates.items()}
    return raster.with_covariates(**tiled).split(seed=0)


@pytest.fixture(scope="module")
def flashes():
    """A response that changes from each frame to the next."""
    rng, frame = np.random.default_rng(0), np.arange(100)
    rates = np.where(rng.random((100, 1)) < 0.15, 0.5, 0.02) * rng.uniform(0.6, 1.4, 8)
    return repeats(rates, 80, frame=frame, time=0.02 * frame + 0.01)


def trained(raster, *drives, energy=None, **options):
    """The model and the report of a fit that calibrates no decoder."""
    (loop := Loop(rp.Conditional(energy, *drives), raster, seed=0, **options)).run()
    return loop.model, loop.report()


def test_a_sharp_response_is_not_taken_for_interactions(flashes):
    train, test = flashes
    model, report = trained(train, Tuning(8, "time"), energy=rp.Pairwise(8))
    assert "102 splines" in report.message  # a knot for each frame
    coarse, _ = trained(train, Tuning(8, "time", n_basis=32), energy=rp.Pairwise(8))
    for fitted, is_fooled in [(model, False), (coarse, True)]:
        value, stderr = rp.evaluation.explained_bits(fitted, train, test)["interactions"]
        assert (abs(value) > 0.005 + 3 * stderr) == is_fooled


@pytest.mark.parametrize(
    ("cycles", "period", "sizes"), [(1, None, [32]), (45, None, [128, 256]), (45, 1, [128, 256])]
)
def test_the_resolution_follows_the_response(cycles, period, sizes, tmp_path):
    phase = np.arange(900) / 900
    rates = 0.2 + 0.18 * np.sin(2 * np.pi * cycles * phase[:, None] + np.arange(4))
    train, test = repeats(rates, 20, phase=phase)
    model, _ = trained(train, Tuning(4, "phase", period=period))
    assert model.drives[0].axes[0].size in sizes
    error = (model.drives[0].curves(phase).sigmoid().numpy() - rates).std()
    assert error < (0.2 * 0.8 * max(sizes) / len(train)) ** 0.5  # that of so many free weights
    rp.save(model, tmp_path / "model.pt")
    assert torch.equal(rp.load(tmp_path / "model.pt").logits(test), model.logits(test))


def test_small_fields_in_two_dimensions_get_more_splines():
    rng = np.random.default_rng(0)
    place = rng.random((12_000, 2))
    rates = 0.25 + 0.23 * np.sin(20 * np.pi * place[:, :1] + np.arange(3)) * np.cos(place[:, 1:])
    raster = rp.Raster(rng.random(rates.shape) < rates).with_covariates(place=place)
    model, _ = trained(raster, Tuning(3, "place"))
    assert model.drives[0].axes[0].size > 20  # two splines for each cycle
    # The noise of 32 × 32 free weights would leave a correlation of 0.73, and 16 × 16 none.
    assert np.corrcoef(model.logits(raster).sigmoid().ravel(), rates.ravel())[0, 1] > 0.7


def test_whole_numbers_are_positions_unless_their_order_means_nothing(flashes):
    pixel = np.arange(100, 400)
    rates = 0.02 + 0.4 * np.exp(-(((pixel[:, None] - np.linspace(100, 400, 8)) / 50) ** 2))
    train, test = repeats(rates, 12, whole=pixel, shifted=pixel + 0.5)
    whole, shifted = (trained(train, Tuning(8, name))[0] for name in ("whole", "shifted"))
    assert_allclose(whole.logits(test), shifted.logits(test), atol=1e-4)
    assert len(trained(flashes[0], Tuning(8, "frame"))[0].drives[0].categories) == 100


def test_a_stored_fit_resumes_with_the_basis_that_it_had(flashes):
    train, stored = flashes[0], []
    loop = Loop(whole := rp.Conditional(None, Tuning(8, "time", n_basis=32)), train, seed=0)
    loop.run(lambda *_: stored.append(copy.deepcopy([whole.state_dict(), loop.state_dict()])))
    weights, state = stored[3]
    (model := rp.Conditional(None, Tuning(8, "time"))).load_state_dict(weights)
    (loop := Loop(model, train, seed=0, resume=state)).run()
    assert model.drives[0].axes == whole.drives[0].axes
    assert bits(model, train) == pytest.approx(bits(whole, train), abs=1e-6)


@pytest.fixture(scope="module")
def together():
    return rp.data.synthetic(8, 3000)


def test_a_penalty_reaches_the_energy_by_kind(together):
    def pairs(l2):
        model, report = trained(together, History(8, (1,)), energy=rp.Pairwise(8), l2=l2)
        return model.model.readout.weight.detach()[8:].norm(), report.penalties

    (weak, _), (strong, stated) = pairs({"pairs": 0.1, "coupling": 1e5}), pairs(1e5)
    assert strong < 0.1 * weak
    assert stated == {"coupling": 1e5, "rates": 0.1, "pairs": 1e5}
    with pytest.raises(ValueError, match="coupling, rates, pairs; got 'projections'"):
        pairs({"projections": 1})


@pytest.mark.slow
def test_a_penalty_holds_any_other_energy_near_its_start(together):
    moves = []
    for l2 in (0.1, 1e6):
        start = (energy := rp.ReshapedRP(8, 20, seed=0)).projection.raw.detach().clone()
        trained(together, History(8, (1,)), energy=energy, l2=l2)
        moves.append((energy.projection.raw.detach() - start).norm())
    assert moves[1] < 0.1 * moves[0]


def test_projections_adapt_under_drives_and_resume(together):
    def build():
        return rp.Conditional(rp.AdaptedRP(8, 16, seed=0), History(8, (1,)))

    loop, stored = Loop(whole := build(), together, seed=0), []
    loop.run(lambda *_: stored.append(copy.deepcopy([whole.state_dict(), loop.state_dict()])))
    x = together.patterns
    assert not torch.equal(whole.model.features(x), build().model.features(x))
    (model := build()).load_state_dict(stored[0][0])
    Loop(model, together, seed=0, resume=stored[0][1]).run()
    assert torch.equal(model.model(x), whole.model(x))


def test_a_frozen_part_of_an_energy_stays(together):
    energy = rp.Composite(rp.Synchrony(8).requires_grad_(False), rp.Pairwise(8))
    trained(together, History(8, (1,)), energy=energy)
    assert not energy.readout.weight[:9].any()
    assert energy.readout.weight[9:].any()


def test_pruning_under_drives_is_refused(together):
    with pytest.raises(ValueError, match="Prune the circuit by itself"):
        fit(rp.Conditional(rp.RPCircuit(8, 20), History(8)), together, prune="random")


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
