"""A stream that decodes gives the rows of the causal decoder."""

import io
import pickle
from functools import cache

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp

N = 5


@cache
def fitted(kind):
    rng = np.random.default_rng(0)
    place = np.abs(np.cumsum(rng.normal(0, 0.04, 2100)) % 2 - 1)
    rates = 0.03 + 0.8 * np.exp(-(((place[:, None] - np.linspace(0, 1, N)) / 0.25) ** 2))
    raster = rp.Raster(rng.poisson(rates), trials=np.arange(2100) // 70)
    raster = raster.with_covariates(
        place=np.where(place > 0.5, "far", "near") if kind == "names" else place
    )
    lags = {"past": (0, 2), "future": (-2, 0)}.get(kind)
    drives = [rp.drives.Tuning(N, "place", n_basis=None if kind == "names" else 6, lags=lags)]
    drives += [rp.drives.History(N, edges=(1, 3))] if kind in ("history", "counts") else []
    energy = rp.Pairwise(N) if kind == "history" else None
    model = rp.Conditional(energy, *drives, counts=kind == "counts")
    rp.fit(model, raster[:1960], seed=0, progress=False)
    return model, raster[1960:]


def play(stream, raster, rows, given=False):
    results = []
    for row in rows:
        if row == 70:
            stream.reset()
        covariates = {"place": raster.covariates["place"][row]} if given else {}
        surprise = stream.step(raster.counts[row], **covariates)
        results.append((surprise, stream.posterior, stream.estimate))
    return [np.array(column) for column in zip(*results, strict=True)]


@pytest.mark.parametrize("kind", ["names", "history", "counts", "past"])
def test_the_posterior_is_that_of_the_batch_whether_or_not_the_value_is_given(kind):
    model, test = fitted(kind)
    decoded = rp.decode(model, test, "place", causal=True)
    for given in (False, True):
        stream = rp.Stream(model, decode="place")
        assert stream.posterior is None
        surprises, posterior, estimate = play(stream, test, range(140), given)
        assert posterior == pytest.approx(decoded.posterior, abs=1e-4)
        assert decoded.errors(estimate).max() < 1e-4
    assert surprises == pytest.approx(model.surprise(test).numpy(), abs=1e-3)
    assert (stream.grid == decoded.grid).all()


@pytest.mark.parametrize("n_seen", [0, 30])
def test_without_the_value_the_next_patterns_probabilities_sum_to_one(n_seen):
    model, test = fitted("history")
    stream = rp.Stream(model, decode="place")
    for counts in test.counts[:n_seen]:
        stream.step(counts)
    state, total = stream.state_dict(), 0.0
    for x in zoo.every_pattern(N):
        stream.load_state_dict(state)
        total += np.exp(-stream.step(x))
    assert total == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("kind", ["names", "counts"])
def test_a_decoding_stream_resumes(kind):
    model, test = fitted(kind)
    stream, loaded = (rp.Stream(model, decode="place") for _ in range(2))
    play(stream, test, range(30))
    torch.save(stream.state_dict(), file := io.BytesIO())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    others = loaded, pickle.loads(pickle.dumps(stream))
    assert all((other.estimate == stream.estimate).all() for other in others)
    expected = play(stream, test, range(30, 50))
    for other in others:
        assert all(map(np.array_equal, play(other, test, range(30, 50)), expected))


def test_a_covariate_at_negative_lags_can_be_decoded_but_not_given():
    model, test = fitted("future")
    stream = rp.Stream(model, decode="place")
    expected = rp.decode(model, test, "place", causal=True).posterior
    assert play(stream, test, range(140))[1] == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="not yet seen"):
        stream.step(test.counts[0], place=0.5)


def test_only_a_covariate_of_the_model_can_be_decoded():
    for model in (fitted("names")[0], rp.Independent(N)):
        with pytest.raises(ValueError, match="one of the model's covariates"):
            rp.Stream(model, decode="angle")
