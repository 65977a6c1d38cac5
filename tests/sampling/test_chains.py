import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.backends import Backend, select
from rp_torch.sampling import Gibbs, Metropolis

both = pytest.mark.parametrize("sampler", [Gibbs, Metropolis])


@both
@pytest.mark.parametrize("name", zoo.ALL)
def test_chains_reach_the_enumerated_distribution(sampler, name):
    model = zoo.make(name)
    chains = sampler(model, 40_000 if name in zoo.BUILT_IN else 10_000, seed=0)
    assert zoo.chi_square_p(chains.advance(60), zoo.probabilities(model)) > 1e-3


@pytest.mark.parametrize("name", ["rp", "kpairwise", "own_energy"])
def test_sample_is_nearly_independent(name):
    model = zoo.make(name)
    sample = model.sample(30_001, seed=0)
    assert sample.shape == (30_001, zoo.N)
    assert zoo.chi_square_p(sample, zoo.probabilities(model)) > 1e-3


def test_the_chi_square_test_can_fail():
    model = zoo.make("rp")
    sample = zoo.exact_sample(model, 40_000)
    model.readout.weight.data *= 1.1
    assert zoo.chi_square_p(sample, zoo.probabilities(model)) < 1e-6


def test_metropolis_is_ergodic_on_a_flat_energy():
    sample = Metropolis(rp.RPCircuit(6, 20, seed=0), 64, seed=0).draw(10_000)
    assert zoo.chi_square_p(sample, np.full(64, 1 / 64)) > 1e-3


@pytest.mark.filterwarnings("ignore:No (group|projection)")
@pytest.mark.parametrize("metropolis", [False, True])
def test_one_compiled_sweep_is_distributed_like_one_torch_sweep(metropolis):
    model, size = zoo.make("composite", 70), 6400  # pair fields of more than one vector
    start = (torch.arange(70) % 3 == 0).byte().repeat(size, 1)
    rates = []
    logits = np.where(start[0], np.inf, -np.inf)
    logits[[0, 1, 30, 65, 69]] = 0
    for backend in (select(model), Backend(model)):
        chains = backend.chains(start, np.random.default_rng(0), metropolis)
        chains.condition(logits)
        chains.sweep(1, beta=0.7, logits=np.linspace(-1, 1, 70))
        rates.append(chains.patterns().double().mean(0))
    assert (rates[0] - rates[1]).abs().max() < 4 * (2 * 0.25 / size) ** 0.5


@pytest.mark.parametrize("name", ["imported", "composite"])
def test_carried_potentials_do_not_drift(name):
    model = zoo.make(name)
    chains = Gibbs(model, 64, seed=0)
    state = chains.advance(5000)
    assert np.allclose(chains.energy, model(state).detach(), atol=1e-5)


@both
def test_a_seed_gives_the_same_chains_on_any_number_of_threads(sampler, on_threads):
    model = zoo.make("composite")
    one, three = on_threads(lambda: sampler(model, 300, seed=4).draw(1000))
    assert torch.equal(one, three)
    assert not torch.equal(one, sampler(model, 300, seed=5).draw(1000))


def test_chains_follow_a_model_that_is_retrained_and_rewired():
    model = zoo.make("rp")
    chains = Gibbs(model, 30_000, seed=0)
    chains.advance(3)
    model.projection.rewire(rp.RPCircuit(zoo.N, 60, seed=9).projection.to_scipy())
    model.readout.weight.data *= -0.5
    assert zoo.chi_square_p(chains.advance(40), zoo.probabilities(model)) > 1e-3


@pytest.mark.parametrize("name", ["composite", "own_energy"])
def test_clamped_chains_sample_the_conditional(name):
    model, x = zoo.make(name), zoo.every_pattern(zoo.N).numpy()
    sample = Gibbs(model, 10_000, seed=0, clamp={0: 1, 1: 0}).advance(30)
    p = zoo.probabilities(model)[(x[:, 0] == 1) & (x[:, 1] == 0)]
    assert sample[:, :2].unique(dim=0).tolist() == [[1, 0]]
    assert zoo.chi_square_p(sample[:, 2:], p / p.sum()) > 1e-3
    with pytest.raises(ValueError, match="clamp"):
        Gibbs(model, clamp={10: 1})


@pytest.mark.parametrize("name", ["rp", "own_energy"])
def test_chains_resume_exactly(name):
    first, second = (Gibbs(zoo.make(name), 100, seed=seed) for seed in (0, 1))
    first.advance(3)
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.advance(3), second.advance(3))


def test_chains_that_are_stuck_apart_warn():
    model, _ = zoo.ferromagnet(30, 7.25, 0.5)
    start = (torch.arange(256) % 2)[:, None].expand(-1, 30)
    with pytest.warns(UserWarning, match="mix slowly"):
        Gibbs(model, 256, start=start, seed=0).draw(10)


def test_a_mode_that_the_chains_never_reach_warns():
    with pytest.warns(UserWarning, match="another mode"):
        zoo.ferromagnet(30, 7.2, 0.5)[0].sample(10, seed=0)


def test_a_readout_of_nan_is_refused():
    model = zoo.make("rp")
    model.readout.weight.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        model.sample(10)
