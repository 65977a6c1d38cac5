import numpy as np
import pytest
from calibration import slow
from scipy import special, stats

import rp_torch as rp
from rp_torch.report.style import make_panel

TURN = 2 * np.pi


def true_bits(rates):
    """The information in a spike of Poisson neurons with `rates [bins, neurons]`."""
    ratio = rates / rates.mean(0)
    return (ratio * np.log2(ratio)).mean(0)


@pytest.fixture(scope="module")
def session():
    """A cell for each covariate, one that fires in every bin, one untuned and one silent."""
    rng, size = np.random.default_rng(0), 12_000
    angle = np.cumsum(rng.normal(0, 0.3, size)) % TURN
    place = special.ndtr(np.column_stack([slow(rng, size, 10), slow(rng, size, 10)]))
    cue = rng.choice(["left", "right", "none"], size // 20).repeat(20)
    rates = {
        "angle": 0.2 * np.exp(1.5 * np.cos(angle)),
        "place": 0.05 + np.exp(-((place - 0.4) ** 2).sum(1) / 0.05),
        "cue": np.where(cue == "left", 0.6, 0.1),
        "busy": 30 * np.exp(0.3 * np.sin(angle)),
        "untuned": np.full(size, 0.2),
    }
    values = np.column_stack(list(rates.values()))
    counts = np.column_stack([rng.poisson(values), np.zeros(size, int)])
    raster = rp.Raster(counts, unit_ids=[*rates, "silent"])
    raster = raster.with_covariates(angle=angle, place=place, cue=cue)
    table = rp.analysis.encoding(raster, ["angle", "place", "cue"], period={"angle": TURN})
    return raster, table, dict(zip(rates, true_bits(values), strict=True))


def test_each_cell_has_the_bits_of_its_own_covariate_and_no_others(session):
    raster, table, truth = session
    assert raster.patterns[:, 3].all()
    assert list(table) == [
        *("unit", "covariate", "bits_per_spike", "unique_bits_per_spike"),
        *("stderr", "p_value", "q_value"),
    ]
    for row in table.itertuples():
        if row.unit == "silent":
            assert np.isnan(row.bits_per_spike)
            assert row.p_value == 1
        elif row.covariate == row.unit.replace("busy", "angle"):
            assert (
                abs(row.bits_per_spike - truth[row.unit]) < 3 * row.stderr < 0.3 * truth[row.unit]
            )
            assert row.unique_bits_per_spike == pytest.approx(row.bits_per_spike, rel=0.1)
            assert row.q_value < 0.01
        else:
            assert abs(row.bits_per_spike) < 0.02
            assert abs(row.unique_bits_per_spike) < 0.02
            assert row.q_value > 0.01
    np.testing.assert_allclose(table.q_value, stats.false_discovery_control(table.p_value))


def test_a_covariate_that_only_goes_along_has_no_unique_bits():
    rng, size = np.random.default_rng(1), 20_000
    speed = slow(rng, size, 5)
    pupil = 0.9 * speed + np.sqrt(0.19) * slow(rng, size, 5)
    raster = rp.Raster(rng.poisson(0.3 * np.exp(0.7 * speed))[:, None])
    table = rp.analysis.encoding(
        raster.with_covariates(pupil=pupil, speed=speed), ["pupil", "speed"]
    )
    whole = 0.7**2 / 2 / np.log(2)  # for a rate that is log-normal
    np.testing.assert_allclose(table.bits_per_spike, [0.81 * whole, whole], atol=0.03)
    np.testing.assert_allclose(table.unique_bits_per_spike, [0, 0.19 * whole], atol=0.012)


@pytest.mark.parametrize("trials", [None, np.arange(4000) // 50], ids=["unbroken", "trials"])
def test_slow_unrelated_signals_are_not_discovered(trials):
    rng = np.random.default_rng(2)
    rates = np.exp(np.column_stack([slow(rng, 4000, 300) for _ in range(100)]) - 1)
    raster = rp.Raster(rng.poisson(rates), trials=trials).with_covariates(x=slow(rng, 4000, 300))
    usual = stats.pearsonr(raster.counts.numpy().T, raster.covariates["x"][None], axis=1).pvalue
    assert (usual < 0.05).mean() > 0.5
    table = rp.analysis.encoding(raster, "x")
    assert (table.p_value <= 0.05).sum() <= stats.binom.ppf(0.999, 100, 0.05)
    assert table.q_value.min() > 0.05


def test_two_drifts_give_no_small_p():
    time = np.linspace(0, 1, 3000)
    raster = rp.Raster(np.random.default_rng(3).poisson(5 * time)[:, None])
    assert rp.analysis.encoding(raster.with_covariates(late=time > 0.5), "late").p_value[0] > 0.05


def test_trials_are_replicates_of_a_repeated_stimulus_and_of_a_condition():
    rng, time = np.random.default_rng(4), np.tile(np.linspace(0, 1, 10), 120)
    side, gains = rng.integers(4, size=120).repeat(10), rng.gamma(4, 0.5, (120, 60)).repeat(10, 0)
    gains[:, 0] *= 0.5 + time
    gains[:, 1] *= 1 + side
    raster = rp.Raster(rng.poisson(gains), trials=np.arange(120).repeat(10))
    table = rp.analysis.encoding(raster.with_covariates(time=time, side=side), ["time", "side"])
    assert table[table.p_value < 0.001].index.tolist() == [0, 3]
    assert (table.p_value[4:] <= 0.05).sum() <= stats.binom.ppf(0.999, 116, 0.05)


def test_trials_sorted_by_condition_count_as_independent_only_without_a_clock():
    side, trials = np.arange(400) // 200, np.arange(400) // 10
    counts = np.random.default_rng(5).poisson(1 + 2 * side)[:, None]
    with pytest.warns(rp.errors.ResultWarning, match="taken as independent"):
        table = rp.analysis.encoding(rp.Raster(counts, trials=trials).with_covariates(s=side), "s")
    assert table.p_value[0] < 0.001
    timed = rp.Raster(counts, trials=trials, times=np.arange(400)).with_covariates(s=side)
    assert rp.analysis.encoding(timed, "s").p_value[0] > 0.05


def test_a_constant_covariate_explains_nothing(session):
    table = rp.analysis.encoding(session[0][:500].with_covariates(x=np.full(500, 0.5)), "x")
    assert (table.p_value == 1).all()
    assert table.bits_per_spike.abs().max() < 1e-3


@pytest.mark.parametrize(
    ("names", "period", "message"),
    [([], None, "at least one"), ("sped", None, "'sped'"), ("angle", TURN, "map names")],
)
def test_bad_arguments_are_named(session, names, period, message):
    with pytest.raises(ValueError, match=message):
        rp.analysis.encoding(session[0], names, period=period)


def test_the_figure_counts_the_discoveries(session):
    axes = make_panel()[1]
    rp.report.plot_encoding(axes, session[1], rate=0.01)
    labels = [text.get_text() for text in axes.get_legend().get_texts()]
    assert labels == ["angle: 2 of 5", "place: 1 of 5", "cue: 1 of 5"]


def test_a_bin_in_several_trials_is_tested_once():
    rng, size = np.random.default_rng(0), 2000
    signal, starts = rng.normal(size=size), rng.integers(size - 100, size=100)
    counts = rng.poisson(0.3 * np.exp(np.outer(signal, np.eye(100)[0])))  # only unit 0 is tuned
    rows, trials = (starts[:, None] + np.arange(100)).ravel(), np.arange(100).repeat(100)
    raster = rp.Raster(counts[rows], times=0.05 * rows, bin_size=0.05, trials=trials)
    p = rp.analysis.encoding(raster.with_covariates(signal=signal[rows]), "signal").p_value
    assert p[0] < 0.002
    assert (p[1:] < 0.05).sum() <= stats.binom.ppf(0.999, 99, 0.05)
