"""A stream gives the numbers of the batch functions, and can be put down and taken up again."""

import io
import pickle

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp

N = zoo.N


def recording(n=N, size=600):
    """Counts in trials of 290 bins, so that one spans the end of the stream's window."""
    rng = np.random.default_rng(0)
    raster = rp.Raster(rng.poisson(0.3, (size, n)), trials=np.arange(size) // 290)
    cue = np.array(["up", "down", "sideways"])[rng.integers(3, size=size)]
    return raster.with_covariates(speed=rng.random(size), cue=cue, image=rng.random((size, 3)))


def conditional(energy, raster, counts=False):
    n = raster.n_neurons
    model = rp.Conditional(
        energy,
        rp.drives.History(n, edges=(1, 3, 8)),
        rp.drives.Tuning(n, "speed", lags=(0, 12)),
        rp.drives.Tuning(n, "cue"),
        rp.drives.Linear(n, "image", lags=(1, 2)),
        counts=counts,
    )
    model.logits(raster)  # which gives the drives their range
    generator = torch.Generator().manual_seed(0)
    for parameter in model.drives.parameters():
        parameter.data = 0.2 * torch.randn(parameter.shape, generator=generator) - 0.02
    return model


def play(stream, raster, rows=None, counts=False):
    spikes, runs, results = (raster.counts if counts else raster.patterns), raster.runs, []
    for row in rows or range(len(raster)):
        if row and runs[row] != runs[row - 1]:
            stream.reset()
        covariates = {name: values[row] for name, values in raster.covariates.items()}
        results.append((stream.step(spikes[row], **covariates), stream.stderr))
    return np.array(results).T


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("name", zoo.EVERY)
def test_any_energy_gives_the_surprise_by_enumeration(name):
    model = zoo.make(name)
    rp.normalize(model)
    stream, x = rp.Stream(model), zoo.every_pattern(N)[::11]
    expected = -np.log(zoo.probabilities(model))[::11]
    assert [stream.step(row) for row in x] == pytest.approx(expected, abs=1e-4)
    assert pickle.loads(pickle.dumps(stream)).step(x[5]) == stream.step(x[5])


def test_a_stream_keeps_its_own_copy():
    model, x = zoo.make("own_features"), np.ones(N)
    with pytest.raises(rp.errors.NotNormalizedError):
        rp.Stream(model)
    model.normalizer = rp.Estimate(3.0, 0.25)
    stream, expected = rp.Stream(model), float(model.surprise(x))
    model.readout.weight.data += 1
    assert (stream.step(x), stream.stderr) == (pytest.approx(expected), 0.25)
    assert model.training


def test_patterns_of_any_type_are_taken_and_wrong_ones_refused():
    model = zoo.make("rp")
    rp.normalize(model)
    stream, x = rp.Stream(model), np.arange(N) % 2
    tensor = torch.tensor(x).float()
    kinds = [x > 0, x.tolist(), x.repeat(2)[::2], np.where(x, 1.0, -0.0), x.astype(">f4")]
    kinds += [tensor.bfloat16(), tensor.clone().requires_grad_(), tensor.byte()]
    assert {stream.step(pattern) for pattern in kinds} == {stream.step(x)}
    assert type(stream.step(x)) is float
    for wrong in (2 * x, x - 1, x / 2, x * np.nan, 256 * x, x[1:], x[None], 1, None, "0101010101"):
        with pytest.raises(ValueError):  # noqa: PT011 (the words are those of check_patterns)
            stream.step(wrong)


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("energy", [None, "rp", "mixture", "own_energy"])
def test_a_conditional_model_gives_the_surprise_of_the_batch(energy, counts):
    raster = recording(size=600 if energy is None else 60)
    model = conditional(energy and zoo.make(energy), raster, counts)
    surprises, errors = play(rp.Stream(model), raster, counts=counts)
    assert surprises == pytest.approx(model.surprise(raster).numpy(), abs=1e-3)
    assert not errors.any()


def test_a_network_runs_in_eval_mode_and_full_precision():
    raster = recording(size=20)
    module = torch.nn.Sequential(torch.nn.Linear(3, N), torch.nn.Dropout(0.5))
    model = rp.Conditional(None, rp.drives.Network(module, "image"))
    with torch.autocast("cpu"):
        surprises = play(rp.Stream(model), raster)[0]
    assert surprises == pytest.approx(model.surprise(raster).numpy(), abs=1e-5)


def test_an_annealed_surprise_has_the_stated_error():
    raster = recording(22, 150)
    model = conditional(zoo.make("own_thresholds", 22), raster)
    with torch.no_grad():
        model.model.readout.weight[22:] = 2.0
        logits = model.logits(raster).double() - model.model.readout.weight[:22]
    # Z of a ring is the trace of a product of transfer matrices between pairs of neighbours.
    product = torch.eye(4).double()
    for column in logits.T:
        transfer = torch.zeros(len(raster), 4, 4).double()
        for three in range(8):
            transfer[:, three >> 1, three & 3] = (column * (three & 1) - 2.0 * (three == 7)).exp()
        product = product @ transfer
    x = raster.patterns.float()
    log_z = product.diagonal(0, 1, 2).sum(1).log()
    expected = (model.model(x) - (model.logits(raster) * x).sum(1) + log_z).detach().numpy()
    surprises, errors = play(rp.Stream(model, seed=0), raster)
    z = (surprises - expected) / errors
    assert errors.max() < 0.2
    assert abs(z.mean()) < 4 / len(z) ** 0.5
    assert z.std() == pytest.approx(1, abs=4 / (2 * len(z)) ** 0.5)


@pytest.mark.parametrize(("energy", "n", "stop"), [(None, N, 280), ("rp", 22, 20)])
def test_a_conditional_stream_resumes(energy, n, stop):
    raster = recording(n)
    model = conditional(energy and zoo.make(energy, n), raster, counts=True)
    stream, loaded = rp.Stream(model, seed=0), rp.Stream(model)
    play(stream, raster, range(stop), counts=True)
    state, unpickled = stream.state_dict(), pickle.loads(pickle.dumps(stream))
    expected = play(stream, raster, range(stop, stop + 15), counts=True)
    loaded.load_state_dict(through_a_file(state))
    for other in (loaded, unpickled):
        assert (play(other, raster, range(stop, stop + 15), counts=True) == expected).all()
    with pytest.raises(ValueError, match="another model"):
        rp.Stream(conditional(zoo.make("pairwise", n), raster)).load_state_dict(state)


def test_memory_does_not_grow():
    raster = recording()
    stream = rp.Stream(conditional(None, raster))
    play(stream, raster, range(300))
    size = len(pickle.dumps(stream))
    play(stream, raster)
    assert len(pickle.dumps(stream)) < 1.05 * size


def test_a_refused_bin_leaves_the_past_as_it_was():
    raster = recording(size=40)
    model = conditional(None, raster)
    stream, good = rp.Stream(model), {"speed": 0.5, "cue": "up", "image": [0, 1, 0]}
    play(stream, raster, range(20))
    for covariates, words in [
        ({"cue": "up"}, "needs the covariate 'speed'"),
        (good | {"speed": np.nan}, "finite numbers"),
        (good | {"speed": None}, "finite numbers"),
        (good | {"image": [0, 1]}, "shape and kind"),
        (good | {"cue": 1}, "shape and kind"),
    ]:
        with pytest.raises(ValueError, match=words):
            stream.step(np.ones(N), **covariates)
    expected = model.surprise(raster)[20:].numpy()
    assert play(stream, raster, range(20, 40))[0] == pytest.approx(expected, abs=1e-3)


def test_a_first_value_that_is_whole_does_not_round_the_later_ones():
    raster = recording(size=40)
    raster.covariates["speed"][0] = 1
    model = conditional(None, raster)
    stream, first = rp.Stream(model), {name: v[0] for name, v in raster.covariates.items()}
    stream.step(raster.patterns[0], **first | {"speed": 1})
    expected = model.surprise(raster)[1:].numpy()
    assert play(stream, raster, range(1, 40))[0] == pytest.approx(expected, abs=1e-3)


def test_a_covariate_that_leaves_its_range_is_reported():
    raster = recording(size=290)
    stream = rp.Stream(conditional(None, raster))
    raster.covariates["speed"][100:] *= 100
    with pytest.warns(rp.errors.ResultWarning, match="Check its units"):
        play(stream, raster)


def test_the_future_cannot_be_read_nor_drives_learned():
    with pytest.raises(ValueError, match="lag -2, in a bin that a stream has not yet seen"):
        rp.Stream(rp.Conditional(None, rp.drives.Tuning(N, "speed", lags=(-2, 0))))
    with pytest.raises(ValueError, match="not drives"):
        rp.Stream(rp.Conditional(zoo.make("rp"), rp.drives.History(N)), learn=True)
    with pytest.raises(ValueError, match="echo rule learns only"):
        rp.Stream(zoo.make("mixture"), learn=True)
