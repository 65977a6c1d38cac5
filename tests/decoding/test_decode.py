"""`rp.decode` on simulated populations and on head-direction cells."""

import copy
import os

import lightning
import numpy as np
import pytest
import torch
from scipy.special import expit

import rp_torch as rp
from rp_torch.errors import ArgumentError, ResultWarning
from rp_torch.optim.loop import Loop

TURN = 2 * np.pi
MODES = ({}, {"causal": True}, {"smooth": False})

# Every test that decodes ordinary held-out data also checks that it raises no false alarm.
pytestmark = pytest.mark.filterwarnings("error:These patterns are unlike")


def population(logits, **covariates):
    spikes = np.random.default_rng(1).random(logits.shape) < expit(logits)
    return rp.Raster(spikes, bin_size=0.02).with_covariates(**covariates)


def ring(angle, n=16):
    return -3 + 2.5 * np.cos(angle[:, None] - TURN * np.arange(n) / n)


def walk(n_bins, step, dimensions=()):
    return np.cumsum(np.random.default_rng(0).normal(0, step, (n_bins, *dimensions)), axis=0)


def fitted(raster, *drives, energy=None):
    train, test = raster.split(0.4, seed=0)
    model = rp.Conditional(energy, *drives)
    rp.fit(model, train, seed=0, progress=False)
    return model, test


@pytest.fixture(scope="module")
def compass():
    angle = walk(12_000, 0.08) % TURN
    drives = rp.drives.Tuning(16, "angle", period=TURN), rp.drives.History(16, (1, 2))
    return fitted(population(ring(angle), angle=angle), *drives)


def test_angles_are_decoded_with_calibrated_regions_in_every_mode(compass):
    model, test = compass
    truth, errors = test.covariates["angle"], []
    for options in MODES:
        decoded = rp.decode(model, test, "angle", **options)
        assert decoded.posterior.shape == (len(test), len(decoded.grid))
        assert decoded.posterior.sum(1) == pytest.approx(1, abs=1e-4)
        assert 0.85 < decoded.covers(truth).mean() < 0.95
        gaps = np.abs(np.angle(np.exp(1j * (decoded.estimate[:, 0] - truth))))
        assert decoded.errors(truth) == pytest.approx(gaps)
        errors.append(np.median(gaps))
    assert errors == sorted(errors)
    assert errors[0] < 0.12


def test_the_covariate_is_never_read(compass):
    model, test = compass
    blind = copy.copy(test)
    blind.covariates = {}
    nonsense = test.with_covariates(angle=["north"] * len(test))
    ours, *others = (rp.decode(model, r, "angle").posterior for r in (test, blind, nonsense))
    assert all(np.array_equal(ours, other) for other in others)


def test_nothing_comes_from_the_future_if_causal_or_from_another_trial(compass):
    model, test = compass
    before = test.patterns[:200].numpy()
    after = np.r_[before[:100], 1 - before[100:]]

    def is_unmoved(trials=None, **options):
        a, b = (
            rp.decode(model, rp.Raster(x, trials=trials), "angle", **options).posterior[:100]
            for x in (before, after)
        )
        return np.allclose(a, b, atol=1e-6)

    assert not is_unmoved()
    assert is_unmoved(causal=True)
    assert is_unmoved(smooth=False)
    assert is_unmoved(trials=np.arange(200) // 100)


def test_a_stored_model_decodes_the_same(compass, tmp_path):
    model, test = compass
    rp.save(model, tmp_path / "model.pt")
    ours, again = (rp.decode(m, test, "angle") for m in (model, rp.load(tmp_path / "model.pt")))
    assert np.array_equal(ours.posterior, again.posterior)


def test_a_code_that_drifts_against_the_covariate_widens_the_region():
    angle = walk(24_000, 0.08) % TURN
    drift = 0.5 * np.sin(np.arange(len(angle)) / 37)
    raster = population(ring(angle + drift), angle=angle)
    model, test = fitted(raster, rp.drives.Tuning(16, "angle", period=TURN))
    truth = test.covariates["angle"]
    assert 0.85 < rp.decode(model, test, "angle").covers(truth).mean() < 0.95
    model.calibrations["angle"] |= {"weight": 1.0, "spreads": [0, 0, 0]}
    assert rp.decode(model, test, "angle").covers(truth).mean() < 0.7


def test_a_stimulus_drawn_anew_in_each_bin_is_not_smoothed_away():
    angle = np.random.default_rng(0).uniform(-180, 180, 4000)
    raster = population(ring(np.radians(angle), 40), angle=angle)
    model, test = fitted(raster, rp.drives.Tuning(40, "angle", period=360))
    decoded = rp.decode(model, test, "angle")
    assert np.abs(decoded.estimate).max() <= 180
    assert np.median(decoded.errors(test.covariates["angle"])) < 15


def test_an_angle_that_stands_still_in_each_trial_has_an_honest_region():
    angle = np.repeat(np.random.default_rng(5).uniform(0, TURN, 800), 10)
    raster = population(ring(angle), angle=angle)
    raster.trials = np.arange(len(angle)) // 10
    model, test = fitted(raster, rp.drives.Tuning(16, "angle", period=TURN))
    decoded = rp.decode(model, test, "angle")
    assert np.allclose(decoded.posterior[::10], decoded.posterior[9::10], atol=0.01)
    assert 0.85 < decoded.covers(test.covariates["angle"]).mean() < 0.95


@pytest.mark.parametrize("dimensions", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_positions_between_walls(dimensions):
    place = 100 * np.abs(walk(20_000, 0.025, (dimensions,)) % 2 - 1)
    centres = np.random.default_rng(2).uniform(0, 100, (24 * dimensions, dimensions))
    fields = np.exp(-np.square(place[:, None] - centres).sum(2) / (2 * 12**2))
    raster = population(-4 + 4 * fields, place=place)
    model, test = fitted(raster, rp.drives.Tuning(len(centres), "place"))
    decoded, truth = rp.decode(model, test, "place"), test.covariates["place"]
    assert decoded.estimate.shape == truth.shape
    assert np.median(decoded.errors(truth)) < 3 * dimensions
    assert 0.85 < decoded.covers(truth).mean() < 0.95


def test_calibration_on_a_maze_widens_the_region_and_leaves_the_estimate():
    """The track is a U, and for a quarter of the time the cells represent another place on it."""
    rng, n_bins = np.random.default_rng(0), 10_000
    along = np.abs(np.cumsum(rng.normal(0.004, 0.006, n_bins)) % 2 - 1)
    corners = np.linspace(0, 1, 4)
    place = (
        400
        * np.c_[np.interp(along, corners, [0, 0, 1, 1]), np.interp(along, corners, [1, 0, 0, 1])]
    )
    is_elsewhere, elsewhere = np.repeat(rng.random((2, n_bins // 50)), 50, axis=1)
    represented = np.where(is_elsewhere < 0.25, elsewhere, along)
    fields = np.exp(-np.square((represented[:, None] - np.linspace(0, 1, 20)) / 0.08))
    model, test = fitted(population(-5 + 4 * fields, place=place), rp.drives.Tuning(20, "place"))
    decoded, truth = rp.decode(model, test, "place"), test.covariates["place"]
    model.calibrations["place"]["spreads"] = [0, 0, 0]
    raw = rp.decode(model, test, "place")
    assert np.array_equal(decoded.estimate, raw.estimate)
    assert np.median(decoded.errors(truth)) < 40  # the middle is 200 or more from the track
    assert raw.covers(truth).mean() < 0.83 < decoded.covers(truth).mean()  # 3 SE of 80 episodes


@pytest.mark.parametrize(
    "spread",
    [{"spreads": [s] * 3, "blurs": [b] * 3} for s, b in [(20, True), (3, False), (-2, False)]],
)
def test_no_way_of_calibrating_moves_the_estimate(compass, spread):
    model, test = compass[0], compass[1][:500]
    changed = copy.deepcopy(model)
    changed.calibrations["angle"] |= spread
    for options in MODES:
        ours, theirs = (rp.decode(m, test, "angle", **options) for m in (model, changed))
        assert np.array_equal(ours.estimate, theirs.estimate)
        assert np.abs(ours.posterior - theirs.posterior).max() > 0.01


def test_places_beyond_those_of_training_are_warned_of():
    along = np.abs(walk(9000, 0.02) % 2 - 1)
    place = np.r_[60 * along[:8000], 75 + 25 * along[8000:]]
    fields = np.exp(-np.square((place[:, None] - np.linspace(0, 100, 16)) / 8))
    raster = population(-4.5 + 4 * fields, place=place)
    model = rp.Conditional(None, rp.drives.Tuning(16, "place"))
    rp.fit(model, raster[:6000], seed=0, progress=False)
    for options in MODES:
        rp.decode(model, raster.patterns[6000:8000], "place", **options)
        with pytest.warns(ResultWarning, match="unlike those"):
            rp.decode(model, raster.patterns[8000:], "place", **options)


def test_angles_that_training_never_saw_are_warned_of():
    angle = np.cumsum(np.random.default_rng(0).normal(0.02, 0.08, 9000)) % TURN
    raster, is_seen = population(ring(angle), angle=angle), angle < 0.7 * TURN
    model = rp.Conditional(None, rp.drives.Tuning(16, "angle", period=TURN))
    rp.fit(model, raster[:6000][is_seen[:6000]], seed=0, progress=False)
    for options in MODES:
        rp.decode(model, raster[6000:][is_seen[6000:]], "angle", **options)
        with pytest.warns(ResultWarning, match="unlike those"):
            rp.decode(model, raster[6000:][~is_seen[6000:]], "angle", **options)


def test_a_category_that_training_never_saw_is_warned_of():
    rng = np.random.default_rng(0)
    cue = np.repeat(np.r_[rng.integers(3, size=200), [3] * 30], 30)
    raster = population(rng.normal(-2, 1, (4, 20))[cue], cue=cue)
    rp.fit(model := rp.Conditional(None, rp.drives.Tuning(20, "cue")), raster[:4500], seed=0)
    rp.decode(model, raster[4500:6000], "cue")
    with pytest.warns(ResultWarning, match="unlike those"):
        rp.decode(model, raster.patterns[6000:], "cue")


def test_remapping_is_warned_of(compass):
    model, test = compass
    with pytest.warns(ResultWarning, match="unlike those"):
        rp.decode(model, test.patterns[:, np.random.default_rng(0).permutation(16)], "angle")


def test_categories_gather_evidence_over_their_trial():
    rng = np.random.default_rng(0)
    cue = np.repeat(rng.integers(3, size=150), 30)
    raster = population(rng.normal(-2, 0.5, (3, 12))[cue], cue=np.array(["a", "b", "c"])[cue])
    raster.trials = np.arange(len(cue)) // 30
    model, test = fitted(raster, rp.drives.Tuning(12, "cue"))
    whole, alone = (rp.decode(model, test, "cue", smooth=smooth) for smooth in (True, False))
    truth = test.covariates["cue"]
    assert whole.grid.tolist() == [["a"], ["b"], ["c"]]
    assert whole.errors(truth).mean() < 0.1 < 0.3 < alone.errors(truth).mean()
    assert alone.posterior.max(1).mean() == pytest.approx(1 - alone.errors(truth).mean(), abs=0.04)
    assert not whole.covers(["d"] * len(test)).any()


def test_tuning_to_noise_is_not_trusted():
    """In its own training bins a table of many categories seems to know something."""
    label = np.repeat(np.random.default_rng(0).permutation(400) % 20, 5)
    model = rp.Conditional(None, rp.drives.Tuning(40, "label"))
    raster = population(np.full((3000, 40), -1.0))
    rp.fit(model, raster[:2000].with_covariates(label=label), l2=0.1, seed=0, progress=False)
    assert rp.decode(model, raster[2000:], "label").posterior.max(1).mean() < 0.1


@pytest.mark.slow
def test_a_network_under_an_energy_is_decoded():
    torch.manual_seed(0)
    place = np.abs(walk(6000, 0.02, (1,)) % 2 - 1)
    network = rp.drives.Network(torch.nn.Linear(1, 14), "place")
    raster = population(6 * (place - 0.5) * np.resize([1, -1], 14), place=place)
    model, test = fitted(raster, network, rp.drives.History(14, (1,)), energy=rp.Pairwise(14))
    assert np.median(rp.decode(model, test, "place").errors(test.covariates["place"])) < 0.05


def test_what_cannot_be_decoded_is_refused(compass):
    model, test = compass
    lagged = rp.drives.Network(torch.nn.Linear(2, 16), "angle", lags=2)
    for its_model, name, words in [
        (model, "speed", "one of the model's covariates"),
        (rp.Independent(16), "angle", "Fit an rp.Conditional"),
        (rp.Conditional(None, rp.drives.Tuning(16, "angle")), "angle", "Fit the model"),
        (rp.Conditional(None, lagged), "angle", "earlier values"),
    ]:
        with pytest.raises(ArgumentError, match=words):
            rp.decode(its_model, test, name)
    with pytest.raises(ArgumentError, match="truth of shape"):
        rp.decode(model, test[:10], "angle").errors(np.zeros(9))


@pytest.mark.slow
@pytest.mark.skipif("RP_TORCH_DATA" not in os.environ, reason="needs the recordings")
@pytest.mark.parametrize("past", [False, True])
def test_head_direction_awake_and_asleep(past):
    raster = rp.data.load_dataset("head_direction")
    is_test = np.arange(len(raster)) * 40 // len(raster) % 4 == 3
    drives = [rp.drives.Tuning(19, "angle", period=TURN)] + past * [rp.drives.History(19)]
    model, test = rp.Conditional(None, *drives), raster[is_test]
    rp.fit(model, raster[~is_test], seed=0, progress=False)
    decoded, truth = rp.decode(model, test, "angle"), test.covariates["angle"]
    assert np.degrees(np.median(decoded.errors(truth))) <= 13.0
    assert 0.85 <= decoded.covers(truth).mean() <= 0.95

    # Asleep there is no truth, but the cells must agree on an angle as they do not when shifted.
    sleep = rp.load_raster(rp.data.datasets.dataset_path("head_direction"), variable="Qrem")
    x = sleep.patterns.numpy()[:20_000]
    shifted = np.stack([np.roll(column, 997 * k) for k, column in enumerate(x.T)], axis=1)
    dream = rp.decode(model, x, "angle")
    with pytest.warns(ResultWarning, match="unlike those"):
        control = rp.decode(model, shifted, "angle")
    scores = [
        model.log_prob(rp.Raster(y).with_covariates(angle=its.estimate))
        for y, its in ((x, dream), (shifted, control))
    ]
    assert scores[0].mean() > scores[1].mean() + 0.2


def test_every_way_of_training_leaves_a_decoder_but_the_bare_loop():
    cue = np.arange(600) // 20 % 2
    raster = population(4.0 * cue[:, None] - np.full(4, 2), cue=cue)
    bare, lit = (rp.Conditional(None, rp.drives.Tuning(4, "cue")) for _ in range(2))
    Loop(bare, raster, seed=0).run()
    assert not bare.calibrations

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(max_epochs=-1, accelerator="cpu", **quiet)
    data = rp.training.RasterDataModule(raster)
    trainer.fit(rp.training.GradientModule(lit, seed=0), data)
    for model in (lit, rp.autofit(raster, given="cue", seed=0, progress=False)):
        assert rp.decode(model, raster, "cue").errors(cue).mean() < 0.05
