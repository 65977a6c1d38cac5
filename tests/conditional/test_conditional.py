import itertools
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import rp_torch as rp
from rp_torch.models import distribution
from rp_torch.models.binwise import Binwise
from rp_torch.models.simulation import RunawayWarning

History, Network, Tuning = rp.drives.History, rp.drives.Network, rp.drives.Tuning
ENERGIES = {
    "none": lambda n: None,
    "circuit": lambda n: rp.RPCircuit(n, 30, seed=0),
    "kpairwise": rp.KPairwise,
    "mixture": lambda n: rp.Mixture(n, 3),
}


def enumerate_bins(model, raster):
    """All patterns, and their log p in each bin."""
    patterns = torch.tensor(list(itertools.product([0.0, 1.0], repeat=raster.n_neurons)))
    energies = 0 if model.model is None else model.model(patterns).detach()
    return patterns, (model.logits(raster) @ patterns.T - energies).double().log_softmax(1)


def exact_log_probs(model, raster):
    codes = raster.patterns.long() @ 2 ** torch.arange(raster.n_neurons).flip(0)
    return enumerate_bins(model, raster)[1][np.arange(len(raster)), codes].numpy()


@pytest.mark.parametrize("energy", ENERGIES)
def test_likelihoods_agree_with_enumeration(recording, scramble, energy):
    raster = recording(300, 7)
    model = scramble(rp.Conditional(ENERGIES[energy](7), History(7), Tuning(7, "side")), raster)
    expected = exact_log_probs(model, raster)
    assert_allclose(model.log_prob(raster), expected, atol=1e-4)
    assert_allclose(model.surprise(raster), -expected, atol=1e-4)
    assert_allclose(rp.evaluate(model, raster).bits_per_pattern, expected.mean() / np.log(2), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("drive", [History(8), Tuning(8, "side")])
def test_the_error_of_annealed_normalizers_is_honest(recording, scramble, monkeypatch, drive):
    """With a table, three values of log Z serve all the bins, and their errors do not average."""
    raster = recording(400, 8)
    model = scramble(rp.Conditional(rp.KPairwise(8), drive), raster)
    exact = exact_log_probs(model, raster).mean()
    monkeypatch.setattr(distribution, "MOST_ENUMERATED", 0)
    monkeypatch.setattr("rp_torch.models.binwise._CHAINS", 512)
    scores = [Binwise(model, raster).scores(seed=seed) for seed in range(16)]
    z = np.array([(score.log_probs.mean() - exact) / score.normalizer_error for score in scores])
    assert abs(z.mean()) < 4 / 16**0.5
    assert 0.4 < z.std() < 1.7
    assert torch.equal(model.log_prob(raster), model.log_prob(raster))


@pytest.mark.parametrize("energy", ["none", "kpairwise", "mixture"])
def test_each_simulated_bin_follows_the_simulated_past(recording, scramble, energy):
    raster = recording(6000, 5, trials=np.arange(6000) // 30)
    model = rp.Conditional(ENERGIES[energy](5), History(5, (1, 3)), Tuning(5, "side"))
    scramble(model, raster, 0.4).drives[0].bias.data -= 1.5
    simulated = model.simulate(raster, seed=0)
    assert torch.equal(simulated.patterns, model.simulate(raster, seed=0).patterns)
    assert_array_equal(simulated.trials, raster.trials)
    assert_array_equal(simulated.covariates["side"], raster.covariates["side"])

    patterns, log_p = enumerate_bins(model, simulated)
    x, patterns = simulated.patterns.double(), patterns.double()
    pairs = (patterns[:, :, None] * patterns[:, None]).flatten(1)
    means = log_p.exp() @ pairs
    misses = (x[:, :, None] * x[:, None]).flatten(1) - means
    for weights in (torch.ones(6000).double(), *x.roll(1, 0).T):
        assert (weights @ misses / (weights @ (means * (1 - means))).sqrt()).abs().max() < 4.2
    rates = rp.evaluate(model, simulated, seed=0).rates()
    assert_allclose(rates.model, means.mean(0)[::6], atol=4 * 0.5 / 6000**0.5)


def test_a_runaway_is_reported(recording):
    model = rp.Conditional(None, drive := History(4))
    with torch.no_grad():
        drive.bias -= 3
        drive.own[:, 2] = 3
    with pytest.warns(RunawayWarning, match="ran away") as caught:
        model.simulate(recording(400, 4), seed=0)
    assert caught[0].message.units == (2,)


def test_a_split_that_would_leak_is_refused(recording):
    train, test = recording(1000, 4).split(by="random", seed=0)
    with pytest.raises(ValueError, match="leak"):
        rp.fit(rp.Conditional(None, History(4)), train)
    with pytest.raises(ValueError, match="leak"):
        rp.evaluate(rp.Conditional(None, History(4)), test)
    assert rp.evaluate(rp.Conditional(None, Tuning(4, "side")), test).stderr < 1e-6


@pytest.mark.parametrize("energy", ["none", "circuit"])
def test_a_saved_model_comes_back_whole(recording, scramble, tmp_path, energy):
    raster = recording(200, 6, unit_ids=list("abcdef"))
    drives = History(6, (1, 5), hidden=4), Tuning(6, "place", period=[None, 30]), Tuning(6, "side")
    model = scramble(rp.Conditional(ENERGIES[energy](6), *drives), raster)
    model.unit_ids = raster.unit_ids
    rp.save(model, tmp_path / "model.pt")
    again = rp.load(tmp_path / "model.pt")
    assert torch.equal(again.log_prob(raster.select(list("fedcba"))), model.log_prob(raster))


def test_a_network_is_loaded_into_a_new_instance(recording, tmp_path):
    def build():
        return rp.Conditional(None, Network(torch.nn.Linear(2, 6), "light"))

    raster, model = recording(50, 6), build()
    rp.save(model, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="into="):
        rp.load(tmp_path / "model.pt")
    again = rp.load(tmp_path / "model.pt", into=build())
    assert torch.equal(again.logits(raster), model.logits(raster))


@pytest.mark.parametrize("energy", ENERGIES)
def test_given_has_the_value_and_the_gradient_of_enumeration(recording, scramble, energy):
    raster = recording(60, 6)
    model = scramble(rp.Conditional(ENERGIES[energy](6), History(6, hidden=3)), raster)
    given = model.given(raster)
    assert given.batch_shape == (60,)
    ours = given.log_prob(raster)
    assert_allclose(ours.detach(), model.log_prob(raster), atol=1e-4)

    patterns = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6)))
    drive, x = model.drives[0].eval(), raster.patterns.float()
    logits = drive(drive.inputs(Binwise(model, raster).context, np.arange(60)))
    energy_of = model.model or (lambda x: 0)
    log_z = (logits @ patterns.T - energy_of(patterns)).logsumexp(1)
    theirs = (logits * x).sum(1) - energy_of(x) - log_z
    gradients = [torch.autograd.grad(y.sum(), list(model.parameters())) for y in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
    assert not model(raster).requires_grad


@pytest.mark.parametrize("energy", ENERGIES)
def test_firing_probabilities_agree_with_enumeration(recording, scramble, energy):
    raster = recording(40, 5)
    model = scramble(rp.Conditional(ENERGIES[energy](5), History(5)), raster)
    log_p, bits = enumerate_bins(model, raster)[1], 2 ** torch.arange(5).flip(0)
    codes = (raster.patterns.long() @ bits)[:, None]
    expected = (log_p.gather(1, codes | bits) - log_p.gather(1, codes & ~bits)).sigmoid()
    assert_allclose(rp.sampling.firing_probabilities(model, raster), expected, atol=1e-5)


class Gain(rp.drives.Drive):
    def __init__(self, n):
        super().__init__(n, covariates=("angle", "light"), reach=2)
        self.layer = torch.nn.Linear(2 * n + 2, n)

    def forward(self, past, angle, light):
        return self.layer(torch.cat([past.flatten(1), angle.cos()[:, None] * light], 1))


def test_a_drive_of_ones_own_reads_the_past_and_several_covariates(recording, tmp_path):
    raster = recording(3000, 3, trials=np.arange(3000) // 10)
    torch.manual_seed(0)
    true = rp.Conditional(None, drive := Gain(3))
    drive.layer.weight.data *= 5
    past = torch.zeros(3000, 2, 3)
    for t, lag in itertools.product(range(3000), (1, 2)):
        past[t, -lag] = raster.patterns[t - lag] * (t % 10 >= lag)
    covariates = [torch.tensor(raster.covariates[name]).float() for name in true.covariates]
    assert_allclose(true.logits(raster), drive(past, *covariates).detach(), atol=1e-5)

    train, test = true.simulate(raster, seed=0).split(seed=0)
    rp.fit(model := rp.Conditional(None, Gain(3)), train, seed=0, progress=False)
    assert rp.evaluation.compare(true, model, test).value < 0.05
    rp.save(model, tmp_path / "model.pt")
    again = rp.load(tmp_path / "model.pt", into=rp.Conditional(None, Gain(3)))
    assert torch.equal(again.log_prob(test), model.log_prob(test))


@pytest.mark.parametrize("depth", [0.0, 40.0])
def test_a_mode_that_only_the_data_shows_is_reported(recording, scramble, depth):
    """One pattern of 40 neurons lies in a well, which no chain finds by chance."""
    well = np.arange(40) % 2
    energy = rp.RPCircuit.from_weights(np.array([2.0 * well - 1, well]), [19.5, 8.5])
    raster = recording(200, 40)
    model = scramble(rp.Conditional(energy, History(40)), raster, 0.02)
    energy.readout.weight.data = torch.tensor([-depth, 0.5])
    raster.patterns[::10] = torch.from_numpy(well)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model.log_prob(raster)
    assert any("back from the data" in str(w.message) for w in said) == (depth > 0)
