"""A fit is true of the model that `forward` defines, wherever it is and whatever is frozen."""

import copy
import itertools

import numpy as np
import pytest
import torch
from mock_device import accelerator
from torch import nn
from torch.nn.utils import parametrize, prune

import rp_torch as rp
from rp_torch.errors import ConvergenceWarning
from rp_torch.optim.likelihood import newton

N = 6
PATTERNS = torch.tensor(list(itertools.product([0.0, 1.0], repeat=N)))
DATA = rp.data.synthetic(N, 4000, seed=0)
LABELLED = rp.Raster(DATA.patterns, labels=DATA.patterns[:, 0].numpy())


def fit(model, data=DATA, **options):
    return rp.fit(model, data, **{"seed": 0, "progress": False} | options)


def log_probs(model):
    return (-model(PATTERNS)).log_softmax(0)


def likelihood(model):
    codes = DATA.patterns.long() @ 2 ** torch.arange(N - 1, -1, -1)
    return log_probs(model) @ (codes.bincount(minlength=2**N) / len(codes))


def best_likelihood(model):
    model = copy.deepcopy(model)
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=80, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        (value := -likelihood(model)).backward()
        return value

    optimizer.step(loss)
    return likelihood(model).item()


def circuit():
    return rp.RPCircuit(N, 30, indegree=3, seed=0)


def hooked(model):
    model.register_forward_hook(lambda module, args, energy: energy + args[0].sum(-1))
    return model


def inverted(model):
    model.threshold.register_forward_hook(lambda module, args, fires: 1 - fires)
    return model


def soft():
    class Soft(rp.nn.Threshold):
        def forward(self, potentials):
            return torch.sigmoid(4 * (potentials - self.theta))

    model = circuit()
    model.threshold = Soft(model.threshold.theta)
    return model


def parametrized():
    model = circuit()
    parametrize.register_parametrization(model.readout, "weight", nn.Hardtanh(-3, 3))
    return model


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(soft, marks=pytest.mark.slow),
        pytest.param(parametrized, marks=pytest.mark.slow),
        lambda: hooked(rp.Pairwise(N)),
        pytest.param(lambda: hooked(rp.Mixture(N, 4, seed=0)), marks=pytest.mark.slow),
        lambda: inverted(circuit()),
        pytest.param(lambda: inverted(rp.AdaptedRP(N, 8, seed=0)), marks=pytest.mark.slow),
    ],
)
def test_a_changed_model_reaches_its_own_maximum(make):
    model = make()
    assert fit(model).converged
    assert likelihood(model) > best_likelihood(model) - 0.05
    torch.testing.assert_close(model.log_prob(PATTERNS), log_probs(model), atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore")
def test_weights_that_torch_pruned_stay_out():
    model, kept = circuit(), torch.arange(30) % 3 > 0
    prune.custom_from_mask(model.readout, "weight", kept)
    fit(model, max_iterations=4)
    assert torch.equal(model.readout.weight != 0, kept)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"prune": rp.optim.Pruning("greedy", 0.1)}])
def test_the_echo_rule_learns_the_features_that_a_hook_gives(options):
    model = inverted(circuit())
    fit(model, rule="echo", **options)
    assert likelihood(model) > best_likelihood(model) - 0.1


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (hooked(circuit()), {"rule": "echo"}),
        (parametrized(), {"rule": "echo"}),
        (hooked(circuit()), {"prune": "random"}),
        (hooked(rp.AdaptedRP(N, 8, seed=0)), {}),
    ],
)
def test_what_needs_a_plain_readout_refuses_another(model, options):
    with pytest.raises(ValueError, match="hook"):
        fit(model, **options)


@pytest.mark.slow
def test_one_changed_class_of_a_classifier():
    model = rp.RPClassifier(N, 2, 30, indegree=3, seed=0)
    hooked(model.circuits[1])
    fit(model, LABELLED)
    rates = log_probs(model.circuits[1]).exp() @ PATTERNS
    expected = DATA.patterns[LABELLED.labels == 1].float().mean(0)
    torch.testing.assert_close(rates, expected, atol=0.05, rtol=0)


@pytest.mark.parametrize("options", [{}, {"rule": "echo"}, {"prune": "random"}])
def test_a_frozen_model_is_refused(options):
    with pytest.raises(ValueError, match="frozen"):
        fit(circuit().requires_grad_(False), **options)


@pytest.mark.parametrize("frozen", ["log_odds", "readout.weight"])
@pytest.mark.filterwarnings("ignore")
def test_the_frozen_half_of_a_mixture_stays(frozen):
    model = rp.Mixture(N, 4, seed=0)
    before, start = model.get_parameter(frozen).requires_grad_(False).clone(), likelihood(model)
    fit(model, max_iterations=4)
    assert torch.equal(model.get_parameter(frozen), before)
    assert likelihood(model) > start


@pytest.mark.parametrize("most_neurons", [0, 20])
def test_a_frozen_part_stays_and_the_rest_makes_up_for_it(most_neurons, monkeypatch):
    monkeypatch.setattr(newton, "MOST_ENUMERATED", most_neurons)
    part = circuit().requires_grad_(False)
    part.readout.weight.normal_(0, 0.3, generator=torch.Generator().manual_seed(0))
    model = rp.Composite(part, rp.Independent(N))
    assert fit(model).converged
    assert torch.equal(model.readout.weight[:30], part.readout.weight)
    rates = log_probs(model).exp() @ PATTERNS
    torch.testing.assert_close(rates, DATA.patterns.float().mean(0), atol=0.01, rtol=0)
    for options in ({"rule": "echo"}, {"prune": "random"}):
        with pytest.raises(ValueError, match="frozen"):
            fit(model, **options)


def test_an_adapted_part_adapts_and_its_neighbour_keeps_its_wiring():
    data = rp.data.triplets(N, 20_000, kappa=3)
    model = rp.Composite(rp.RPCircuit(N, 6, seed=0), rp.AdaptedRP(N, 8, seed=0))
    before = model.features(PATTERNS)
    fit(model, data)
    changed = (model.features(PATTERNS) != before).any(0)
    assert changed[-8:].any()
    assert not changed[:-8].any()
    with pytest.raises(ValueError, match="more to learn"):
        fit(model, rule="echo")


@pytest.mark.filterwarnings("ignore")
def test_a_fit_runs_in_eval_mode_and_puts_the_mode_back():
    class Noisy(rp.EnergyModel):
        def __init__(self):
            super().__init__(N)
            hidden = nn.Linear(N, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.5)
            self.layers = nn.Sequential(*hidden, nn.Linear(8, 1))

        def forward(self, x):
            return 4 * self.layers(x).squeeze(-1)

    torch.manual_seed(0)
    model = Noisy()
    model.layers[2].eval()
    twin = copy.deepcopy(model).eval()
    start = likelihood(twin)
    for each in (model, twin):
        fit(each, max_iterations=4)
    assert likelihood(twin) > start
    assert [layer.training for layer in model.layers] == [True, True, False, True, True]
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_named_units_are_matched_wherever_a_model_learns():
    named = rp.Raster(DATA.patterns, unit_ids=list("abcdef"))
    model = circuit()
    fit(model, named)
    twin = copy.deepcopy(model)
    for each, data in [(model, named), (twin, named.select(list("fedcba")))]:
        fit(each, data, l2=30)
        rp.optim.Pruning("greedy").replace(each, data, seed=0)
        rule = rp.optim.EchoRule(each, seed=0)
        rule.observe(data)
        rule.step()
    assert twin.unit_ids == named.unit_ids
    assert torch.equal(model(PATTERNS), twin(PATTERNS))
    fit(twin, rp.Raster(DATA.patterns, unit_ids=list("uvwxyz")))  # another population
    assert twin.unit_ids == tuple("uvwxyz")


@pytest.mark.filterwarnings("ignore")
def test_without_a_seed_a_fit_follows_torch():
    def weights():
        fit(model := circuit(), rule="echo", epochs=1, seed=None)
        return model.readout.weight.tolist()

    torch.manual_seed(7)
    first, second = weights(), weights()
    torch.manual_seed(7)
    assert weights() == first != second


def test_an_echo_fit_that_more_epochs_would_better_has_not_converged():
    data = rp.data.synthetic(12, 1000, seed=0)
    brief, long = (rp.RPCircuit(12, 200, seed=0) for _ in range(2))
    with pytest.warns(ConvergenceWarning, match="more epochs gain"):
        assert not fit(brief, data, rule="echo", epochs=3).converged
    assert fit(long, data, rule="echo").converged
    assert (long.log_prob(data) - brief.log_prob(data)).mean() > 0.03


FITS = {
    "exact": (circuit, {}),
    "sampled": (circuit, {"optimizer": "nesterov", "max_iterations": 6, "n_chains": 64}),
    "echo": (lambda: rp.HighOrder(N, 10, 2, seed=0), {"rule": "echo", "epochs": 1}),
    "hooked, echo": (lambda: inverted(circuit()), {"rule": "echo", "epochs": 1, "lr": 1e-4}),
    "pruned": (circuit, {"prune": rp.optim.Pruning("greedy", 0.2)}),
    "adapted": (lambda: rp.AdaptedRP(N, 8, seed=0), {}),
    "reshaped": (lambda: rp.ReshapedRP(N, 20, seed=0), {"max_iterations": 3}),
    "hooked": (lambda: hooked(rp.Pairwise(N)), {"max_iterations": 3}),
    "mixture": (lambda: rp.Mixture(N, 3, seed=0), {"max_iterations": 3}),
    "classifier": (lambda: rp.RPClassifier(N, 2, 30, seed=0), {}),
}
SLOW = {"hooked", "hooked, echo", "reshaped"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("float64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FITS]
)
def test_a_fit_on_an_accelerator_is_that_on_the_cpu(name, float64):
    make, options = FITS[name]
    data = LABELLED[np.arange(1000)]
    fit(expected := make(), data, **options)
    with accelerator(float64=float64) as device:
        model = make().to(device)
        parameters = list(model.parameters())
        fit(model, data, **options)
        assert all(a is b for a, b in zip(parameters, model.parameters(), strict=True))
        assert {value.device for value in [*parameters, *model.buffers()]} == {device}
        actual = model.log_prob(PATTERNS.to(device)).cpu()
    torch.testing.assert_close(actual, expected.log_prob(PATTERNS), atol=1e-3, rtol=0)
