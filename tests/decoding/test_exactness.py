"""The decoder's parts against brute force."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import logsumexp

import rp_torch as rp
from rp_torch.decoding.evidence import Evidence, choose_anchors
from rp_torch.decoding.grid import Categories, Lattice
from rp_torch.decoding.motion import Motion, learn_motions
from rp_torch.models.drives.base import Context
from rp_torch.models.drives.splines import Axis
from rp_torch.models.parts import observation_of

ANGLES = np.linspace(0, 6, 7)


def random_model(n, energy, past, n_bins=40, counts=False, lags=None):
    """A model with weights drawn at random, and a raster that it can read."""
    rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    raster = rp.Raster(rng.random((n_bins, n)) < 0.15).with_covariates(a=6 * rng.random(n_bins))
    if counts:
        raster = raster.with_counts(raster.patterns.numpy() * rng.integers(1, 4, (n_bins, n)))
    drives = [rp.drives.Tuning(n, "a", period=2 * np.pi, lags=lags)]
    drives += past * [rp.drives.History(n, (1, 3))]
    model = rp.Conditional(energy, *drives, counts=counts).double()
    model.logits(raster)
    for name, parameter in model.named_parameters():
        scale = {"weight": 1.5, "own": 1.0, "coupling": 0.1}.get(name.split(".")[-1], 0.3)
        scale = 0.25 if name.startswith("model") else scale
        parameter.data = scale * torch.randn(parameter.shape, generator=generator).double()
    drives[0].bias.data -= 2
    return model, raster


def decoders_scores(model, raster):
    context = Context.of(raster, (), observation_of(model))
    evidence = Evidence(model, "a", ANGLES, choose_anchors(model, "a", ANGLES, context))
    scores = np.concatenate([s for _, s in evidence.stream(context, np.arange(len(raster)))])
    return scores - scores.mean(1, keepdims=True)


def summed_scores(model, raster):
    """log p of each bin with the covariate set to each angle, summing over all patterns."""
    x = torch.tensor(list(itertools.product([0.0, 1.0], repeat=raster.n_neurons))).double()
    seen, scores = raster.patterns.double(), []
    with torch.no_grad():
        energies = 0 if model.model is None else model.model(x)
        for angle in ANGLES:
            logits = model.logits(raster.with_covariates(a=np.full(len(raster), angle)))
            scores.append((logits * seen).sum(1) - (logits @ x.T - energies).logsumexp(1))
    scores = torch.stack(scores, 1).numpy()
    return scores - scores.mean(1, keepdims=True)


@pytest.mark.parametrize("past", [False, True])
@pytest.mark.parametrize("energy", [None, rp.KPairwise])
def test_the_evidence_is_the_models_likelihood(energy, past):
    model, raster = random_model(6, energy and energy(6), past)
    assert decoders_scores(model, raster) == pytest.approx(summed_scores(model, raster), abs=1e-4)


def stated_scores(model, raster):
    """The model's own log p of each bin, with the covariate held at each angle."""
    held = [raster.with_covariates(a=np.full(len(raster), angle)) for angle in ANGLES]
    scores = np.stack([model.log_prob(each).numpy() for each in held], 1)
    return scores - scores.mean(1, keepdims=True)


@pytest.mark.parametrize(("energy", "past"), [(None, False), (None, True), (rp.Pairwise, False)])
def test_the_evidence_of_counts_and_lags_is_the_models_likelihood(energy, past):
    model, raster = random_model(6, energy and energy(6), past, counts=True, lags=(-2, 1))
    assert decoders_scores(model, raster) == pytest.approx(stated_scores(model, raster), abs=1e-3)


def test_a_linear_drive_with_lags_is_read_with_the_covariate_held_still():
    raster = random_model(6, None, False)[1]
    model = rp.Conditional(None, rp.drives.Linear(6, "a", lags=(-2, 1))).double()
    model.drives[0].reset(Context.of(raster))
    torch.nn.init.normal_(model.drives[0].weight, 0, 0.2, torch.Generator().manual_seed(0))
    ours, theirs = decoders_scores(model, raster), stated_scores(model, raster)
    assert ours[1:-2] == pytest.approx(theirs[1:-2], abs=1e-4)


def test_log_z_of_counts_carried_from_anchors_is_close():
    model, raster = random_model(8, rp.Pairwise(8), True, n_bins=100, counts=True)
    truth = stated_scores(model, raster)
    bare = rp.Conditional(None, *model.drives, counts=True)
    error, ignoring = ((decoders_scores(m, raster) - truth).std() for m in (model, bare))
    assert error < ignoring / 3


def test_log_z_carried_from_anchors_is_close_where_ignoring_the_energy_is_not():
    model, raster = random_model(14, rp.Pairwise(14), True, n_bins=100)
    truth = summed_scores(model, raster)
    error = (decoders_scores(model, raster) - truth).std()
    ignoring = (decoders_scores(rp.Conditional(None, *model.drives), raster) - truth).std()
    assert error < 0.05
    assert error < ignoring / 4


@pytest.mark.slow
def test_annealed_log_z_agrees_with_a_closed_form():
    """Pairwise with no couplings is annealed beyond 20 neurons, and is a shift of the logits."""
    model, raster = random_model(24, rp.Pairwise(24), True)
    readout = rp.contract.read_readout(model.model)
    readout[24:] = 0
    rp.contract.write_readout(model.model, readout)
    scores = decoders_scores(model, raster)
    model.drives[0].bias.data -= torch.from_numpy(readout[:24])
    assert (scores - decoders_scores(rp.Conditional(None, *model.drives), raster)).std() < 0.05


def test_many_neurons_that_all_fire_overflow_nothing():
    model, raster = random_model(600, None, True, n_bins=5)
    model.drives[1].bias.data += 12
    logits = [model.logits(raster.with_covariates(a=np.full(5, a))).numpy() for a in ANGLES]
    each = np.stack(logits, 1)
    truth = (each * raster.patterns.numpy()[:, None] - np.logaddexp(0, each)).sum(2)
    truth -= truth.mean(1, keepdims=True)
    assert decoders_scores(model, raster) == pytest.approx(truth, abs=1e-3)


CHAINS = {
    "circle": (Lattice([Axis(0, 1, 5, True)]), [0.7], []),
    "cylinder": (Lattice([Axis(0, 1, 2, False), Axis(0, 1, 3, True)]), [0.4, 0.9], []),
    "categories": (Categories(list("abc")), [], [[0, 0, 3], [0, 1, 1], [1, 2, 5], [2, 0, 2]]),
}


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("kind", CHAINS)
def test_smoothing_sums_over_all_paths(kind, causal):
    grid, step, transitions = CHAINS[kind]
    rng, n = np.random.default_rng(0), len(grid)
    prior, likelihoods = rng.dirichlet(np.ones(n)), rng.random((5, n))
    motion, starts = Motion(prior.tolist(), 0.1, step, transitions), np.isin(range(5), (0, 3))
    moves = np.linalg.multi_dot([np.eye(n), *(m.toarray() for m in motion.matrices(grid))])
    assert moves.sum(1) == pytest.approx(1, abs=1e-5)

    paths = np.array(list(itertools.product(range(n), repeat=5)))
    terms = np.log(likelihoods[np.arange(5), paths])
    for t in range(5):
        landing = prior[paths[:, t]]
        moving = 0.9 * moves[paths[:, t - 1], paths[:, t]] + 0.1 * landing
        terms[:, t] += np.log(landing if starts[t] else moving)
    beliefs = likelihoods.astype(np.float32)
    motion.infer(grid, beliefs, starts, causal)
    for t in range(5):
        weights = terms[:, : t + 1 if causal else 5].sum(1)
        marginal = np.bincount(paths[:, t], np.exp(weights - logsumexp(weights)))
        assert beliefs[t] == pytest.approx(marginal, abs=1e-5)


def test_the_step_and_the_jumps_are_those_of_the_covariate():
    rng, grid = np.random.default_rng(0), Lattice([Axis(0, 360, 120, True)])
    steps = np.where(rng.random(50_000) < 0.01, 360 * rng.random(50_000), rng.normal(0, 2, 50_000))
    for motion in learn_motions(grid, np.cumsum(steps)[:, None] % 360, np.arange(50_000)):
        assert motion.jump == pytest.approx(0.01, rel=0.15)  # 500 jumps: an SE of 5%
        assert 3 * motion.step[0] == pytest.approx(2, rel=0.12)
        row = motion.matrices(grid)[0].toarray()[60]
        assert row @ (np.arange(120) - 60) ** 2 == pytest.approx(motion.step[0] ** 2, rel=1e-3)
