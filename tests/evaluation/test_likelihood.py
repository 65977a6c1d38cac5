import math

import numpy as np
import pytest
import torch
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import compare

KINDS = {
    "independent bins": lambda known, rng: known.draw(2000, rng),
    "few bins": lambda known, rng: known.draw(30, rng),
    "runs of 20": lambda known, rng: known.draw(4000, rng, stay=0.95),
    "runs of 100": lambda known, rng: known.draw(4000, rng, stay=0.99),
    "30 trials": lambda known, rng: known.draw_trials(30, 100, rng),
    "12 trials": lambda known, rng: known.draw_trials(12, 100, rng),
}


def test_the_score_is_the_mean_log2_probability(known):
    data = known.draw(5000, np.random.default_rng(0))
    bits = np.log2(known.p[np.asarray(data) @ 2 ** np.arange(6)[::-1]])
    result = rp.evaluate(known.model, data.patterns.float())
    assert result.bits_per_pattern == pytest.approx(bits.mean())
    assert result.log_probs == pytest.approx(bits * math.log(2))
    assert result.stderr == pytest.approx(stats.sem(bits), rel=0.25)


@pytest.mark.parametrize("kind", KINDS)
def test_errors_cover_the_truth_at_their_nominal_rate(known, kind):
    rng, truth, n = np.random.default_rng(0), -stats.entropy(known.p, base=2), 300
    results = [rp.evaluate(known.model, KINDS[kind](known, rng)) for _ in range(n)]
    z = np.array([abs(r.bits_per_pattern - truth) / r.stderr for r in results])
    assert np.mean(z < 1.96) == pytest.approx(0.95, abs=3.5 * math.sqrt(0.95 * 0.05 / n))
    assert np.mean(z < 1) < 0.85  # and they do not get there by being far too wide


def test_trials_are_blocks_even_when_their_rows_are_interleaved(known):
    data = known.draw_trials(20, 100, np.random.default_rng(0))
    interleaved = data[np.arange(2000).reshape(20, 100).T.ravel()]
    errors = [rp.evaluate(known.model, raster).stderr for raster in (data, interleaved)]
    assert errors[0] == pytest.approx(errors[1])


def test_the_error_includes_that_of_log_z(make_known):
    known = make_known()
    data = known.draw(1000, np.random.default_rng(0))
    exact = rp.evaluate(known.model, data).stderr
    known.model.normalizer = rp.Estimate(known.model.normalizer.value, 0.3)
    assert rp.evaluate(known.model, data).stderr == pytest.approx(
        math.hypot(exact, 0.3 / np.log(2))
    )


def test_a_paired_difference_covers_the_truth_and_cancels_shared_noise(known, make_known):
    rng, near = np.random.default_rng(0), make_known(field=1.6)
    truth = stats.entropy(known.p, near.p, base=2)
    rasters = [known.draw(2000, rng, stay=0.9) for _ in range(200)]
    value, error = np.array([compare(known.model, near.model, data) for data in rasters]).T
    assert np.mean(abs(value - truth) < 1.96 * error) == pytest.approx(0.95, abs=0.05)
    assert error[0] < rp.evaluate(known.model, rasters[0]).stderr / 4


def test_one_pattern_has_an_infinite_error(known):
    result = rp.evaluate(known.model, known.x[:1])
    assert result.bits_per_pattern == pytest.approx(np.log2(known.p[0]))
    assert result.stderr == math.inf


def test_nothing_is_sampled_until_a_statistic_is_asked_for(monkeypatch):
    model = rp.Independent(40)
    rp.normalize(model)
    monkeypatch.setattr(rp.sampling.Gibbs, "draw", lambda *_, **__: 1 / 0)
    result = rp.evaluate(model, torch.zeros(10, 40))
    assert result.bits_per_pattern == pytest.approx(-40)
    with pytest.raises(ZeroDivisionError):
        result.rates()


def test_statistics_of_a_model_that_has_since_changed_are_refused(make_known):
    known = make_known()
    result = rp.evaluate(known.model, known.x)
    known.model.readout.weight.data += 1
    with pytest.raises(RuntimeError, match="changed"):
        result.synchrony()


@pytest.mark.parametrize(
    ("about", "message"),
    [
        ({"unit_ids": "abd"}, r"lacks \['c'\]"),
        ({"bin_size": 0.01}, "bins of 0.02 s"),
    ],
)
def test_data_that_contradicts_the_model_is_refused(about, message):
    x, model = np.eye(3, dtype=int), rp.Independent(3)
    rp.fit(model, rp.Raster(x, unit_ids=list("abc"), bin_size=0.02), progress=False)
    about = {key: list(value) if key == "unit_ids" else value for key, value in about.items()}
    with pytest.raises(ValueError, match=message):
        rp.evaluate(model, rp.Raster(x, **about))
    with pytest.raises(ValueError, match=message):
        compare(model, model, rp.Raster(x, **about))
    assert math.isfinite(rp.evaluate(model, x).bits_per_pattern)


def test_swapped_arguments_are_explained(known):
    with pytest.raises(ValueError, match="comes first"):
        rp.evaluate(known.x, known.model)
