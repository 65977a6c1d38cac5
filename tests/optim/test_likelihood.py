import copy
import io

import numpy as np
import pytest
import torch
import zoo
from scipy import stats
from splits import reference_split

import rp_torch as rp
from rp_torch.data.redundancy import redundancy
from rp_torch.optim.likelihood import newton, preconditioner
from rp_torch.optim.likelihood.objective import Objective, sampling_sd
from rp_torch.optim.loop import Loop

DATA = zoo.exact_sample(zoo.make("kpairwise"), 20_000)
pytestmark = pytest.mark.filterwarnings("error")


def fit(model, data=DATA, **options):
    return rp.fit(model, data, seed=0, progress=False, **options)


def true_errors(model, data=DATA):
    """The gaps between enumerated and data means, in the data's standard errors."""
    means = zoo.probabilities(model) @ model.features(zoo.every_pattern(zoo.N)).double().numpy()
    target = model.features(data).double().mean(0).numpy()
    return (means - target) / np.sqrt((target * (1 - target) + 1 / len(data)) / len(data))


@pytest.fixture
def sampled(monkeypatch):
    """Makes small models take the path of large ones, where enumeration can check it."""
    monkeypatch.setattr(newton, "MOST_ENUMERATED", 0)


@pytest.mark.parametrize("name", [*zoo.BUILT_IN, "own_features"])
def test_small_models_match_the_data_means_exactly(name):
    model = zoo.ALL[name](zoo.N)
    report = fit(model, l2=dict.fromkeys((group.kind for group in model.feature_groups()), 0.001))
    assert report.converged
    assert report.iterations < 40
    assert abs(true_errors(model)).max() < 0.05
    assert model.normalizer.stderr == 0


def test_the_regularized_optimum_is_where_autograd_says():
    model = rp.RPCircuit(zoo.N, 40, seed=0).double()
    fit(model, l2=200)
    log_z = torch.logsumexp(-model(zoo.every_pattern(zoo.N)), 0)
    (model(DATA).sum() + len(DATA) * log_z + 100 * model.readout.weight.square().sum()).backward()
    assert model.readout.weight.grad.abs().max() < 1  # in counts, against a pull of about 100


@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rp", {}),
        ("kpairwise", {}),
        ("composite", {}),
        ("parity", {}),
        ("own_features", {}),
        ("pairwise", {"optimizer": "nesterov"}),
    ],
)
def test_sampled_fits_come_within_the_sampling_error(name, options):
    model = zoo.ALL[name](zoo.N)
    assert fit(model, **options).converged
    assert np.sqrt(np.mean(true_errors(model) ** 2)) < 1


@pytest.mark.usefixtures("sampled")
def test_the_papers_criterion_holds_every_error_within_one():
    model = rp.Pairwise(zoo.N)
    report = fit(model, criterion="paper", l2=0.1)
    assert report.converged
    assert max(report.max_error, abs(true_errors(model)).max()) <= 1


@pytest.mark.parametrize("full_limit", [0, 1000])
def test_the_preconditioner_whitens_the_features(monkeypatch, full_limit):
    monkeypatch.setattr(preconditioner, "_FULL_LIMIT", full_limit)
    monkeypatch.setattr(preconditioner, "_RANK", 128)
    raster, model = rp.data.synthetic(30, 5000), rp.RPCircuit(30, 300, seed=0)
    objective = Objective(model, raster, None, "default")
    tool = preconditioner.Curvature(raster.patterns, objective, np.random.default_rng(0))
    covariance = np.cov(model.features(raster).T)
    solve = tool.inverse()
    assert 0.9 < np.linalg.eigvals([solve(row) for row in covariance]).real.max() < 2
    assert 1 < tool.largest() / np.linalg.eigvalsh(covariance)[-1] < 1.2


def test_sampling_sd_is_half_the_clopper_pearson_interval():
    intervals = [stats.binomtest(k, 50).proportion_ci(0.6827, "exact") for k in (0, 1, 20, 50)]
    expected = [(high - low) / 2 for low, high in intervals]
    assert sampling_sd(np.array([0, 1, 20, 50]), 50) == pytest.approx(expected, rel=1e-3)


def test_redundancy_counts_repeated_patterns():
    assert redundancy(rp.Raster(DATA)) == pytest.approx(1, abs=0.2)
    assert redundancy(rp.Raster(DATA.repeat_interleave(4, 0))) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(
    "build", [rp.Independent, rp.KPairwise, lambda n: rp.RPCircuit(n, 500, seed=0)]
)
@pytest.mark.parametrize("n", [12, 25])
def test_silent_always_on_and_duplicate_neurons(build, n):
    x = rp.data.synthetic(n, 8000).patterns.clone()
    x[:, 0], x[:, 1], x[:, 2] = 0, 1, x[:, 3]
    model = build(n)
    assert fit(model, x).converged
    assert model.log_prob(1 - x[:5]).isfinite().all()
    assert (model.sample(8000, seed=0).float().mean(0) - x.float().mean(0)).abs().max() < 0.02


def test_steps_that_overshoot_between_duplicate_neurons_calm_down():
    x = rp.data.synthetic(30, 60_000).patterns[:20_000].clone()
    x[:, 0], x[:, 1], x[:, 2] = 0, 1, x[:, 3]
    assert fit(rp.RPCircuit(30, 300, seed=0), x, max_iterations=1700).converged


def test_synchrony_is_fitted_exactly_at_any_size():
    raster, model = rp.data.synthetic(200, 5000), rp.Synchrony(200)
    assert fit(model, raster).max_error < 0.02
    counts = model.sample(5000, seed=0).sum(1), raster.patterns.sum(1)
    assert stats.ks_2samp(*counts).pvalue > 1e-3


def test_an_unconverged_fit_says_so():
    with pytest.warns(UserWarning, match="did not converge.*max_iterations"):
        report = fit(rp.RPCircuit(30, 100, seed=0), rp.data.synthetic(30, 5000), max_iterations=4)
    assert not report.converged
    assert report.rms_error > 1


def test_a_seed_gives_the_same_fit_on_any_number_of_threads(on_threads):
    def run():
        model = rp.RPCircuit(25, 600, seed=0)
        fit(model, rp.data.synthetic(25, 3000))
        return model.readout.weight.tolist(), model.normalizer

    one, three = on_threads(run)
    assert one == three


@pytest.mark.parametrize(("n", "steps"), [(10, 2), (25, 400)])
def test_a_fit_resumes_exactly(n, steps):
    raster, model = rp.data.synthetic(n, 3000), rp.KPairwise(n)
    first = Loop(model, raster).algorithm
    for _ in range(steps):
        first.step()
    torch.save(first.state_dict(), file := io.BytesIO())
    second = Loop(twin := copy.deepcopy(model), raster).algorithm
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for algorithm in (first, second):
        while not algorithm.done:
            algorithm.step()
    assert torch.equal(model.readout.weight, twin.readout.weight)
    assert first.report() == second.report()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": -1}, "l2"),
        ({"l2": {"projections": 1}}, "rates, pairs"),
        ({"optimizer": "adam"}, "nesterov"),
        ({"epochs": 3}, "no option 'epochs'"),
        ({"n_chains": 10**12}, "GB of memory"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(rp.Pairwise(zoo.N), **options)


@pytest.mark.slow
@pytest.mark.usefixtures("recordings")
@pytest.mark.parametrize(
    ("recording", "build", "bits", "slack"),
    [
        ("visual_cortex", rp.Independent, -17.040, 0.03),
        ("visual_cortex", rp.Pairwise, -16.033, 0.03),
        ("visual_cortex", rp.KPairwise, -15.956, 0.03),
        ("visual_cortex", lambda n: rp.RPCircuit(n, seed=0), -15.964, 0.03),
        ("retina", rp.Pairwise, -26.31, 0.1),
        ("retina", rp.KPairwise, -25.54, 0.1),
        ("retina", lambda n: rp.RPCircuit(n, seed=0), -28.86, 0.3),
    ],
)
def test_default_fits_reach_the_known_likelihoods(recording, build, bits, slack):
    train, test = reference_split(recording)
    model = build(train.n_neurons)
    assert fit(model, train).converged
    assert rp.evaluate(model, test).bits_per_pattern == pytest.approx(bits, abs=slack)
