"""Whatever changes `forward` changes every result, or makes the normalizer stale."""

import contextlib
import copy
import types

import numpy as np
import pytest
import torch
import zoo
from torch import nn
from torch.nn.utils import parametrize, prune
from torch.optim import swa_utils

import rp_torch as rp
from rp_torch.backends import select
from rp_torch.contract.probing import probes
from rp_torch.errors import NotNormalizedError, UnitsMissingError

N = 6
X = zoo.every_pattern(N)


class SoftThreshold(rp.nn.Threshold):
    def forward(self, potentials):
        return torch.sigmoid(potentials - self.theta)


class NegatedReadout(rp.nn.Readout):
    def forward(self, features):
        return -super().forward(features)


class Tripled(nn.Module):
    def forward(self, weight):
        return 3 * weight


class SpikeCost:
    def forward(self, x):
        return super().forward(x) + torch.as_tensor(x).sum(-1)


def swap_readout(model):
    old, model.readout = model.readout, NegatedReadout(len(model.readout.weight))
    model.readout.weight = old.weight


def mix_in(model):
    model.__class__ = type("Costly", (SpikeCost, type(model)), {})


def patch(model):
    model.forward = types.MethodType(lambda self, x: 2 * type(self).forward(self, x), model)


def favour_one_pattern(model):
    def hook(module, args, energy):
        return energy - 3 * (args[0] == X[45]).all(-1)

    model.register_forward_hook(hook)


ON_ANY = {
    "hook": lambda m: m.register_forward_hook(lambda _, args, energy: energy + args[0].sum(-1)),
    "pre_hook": lambda m: m.register_forward_pre_hook(lambda _, args: 1 - args[0]),
    "mixin": mix_in,
    "patch": patch,
    "one_pattern": favour_one_pattern,
    "parametrized": lambda m: parametrize.register_parametrization(m.readout, "weight", Tripled()),
}
ON_CIRCUIT = {
    "threshold": lambda m: setattr(m, "threshold", SoftThreshold(m.threshold.theta)),
    "theta": lambda m: parametrize.register_parametrization(m.threshold, "theta", Tripled()),
    "readout": swap_readout,
    "inner_hook": lambda m: m.threshold.register_forward_hook(lambda _, args, fires: 1 - fires),
    "pruned": lambda m: prune.custom_from_mask(m.readout, "weight", torch.arange(60) % 3 > 0),
}
CHANGES = ON_ANY | ON_CIRCUIT
changed = pytest.mark.parametrize(
    ("name", "change"),
    [("rp", change) for change in CHANGES]
    + [
        pytest.param(name, change, marks=pytest.mark.slow)
        for name in ("independent", "reshaped", "mixture")
        for change in ON_ANY
    ],
)


@changed
def test_every_result_follows_forward(name, change):
    model = zoo.make(name, N)
    if name == "mixture":
        model.readout.weight.data = torch.tensor([0.0, 0.5, -0.5])
    rp.normalize(model)
    chains = rp.sampling.Gibbs(model, 4000, seed=0, clamp={0: 1})
    CHANGES[change](model)
    with pytest.raises(NotNormalizedError, match="changed"):
        model.log_prob(X)

    rp.normalize(model)
    log_p = zoo.log_probs(model).detach()
    p = log_p.exp().numpy()
    assert torch.allclose(model.log_prob(X).double(), log_p, atol=1e-4)
    assert torch.allclose(model.given().log_prob(X).double(), log_p, atol=1e-4)
    assert rp.evaluation.entropy(model).value == pytest.approx(-p @ log_p.numpy(), abs=1e-4)
    assert zoo.chi_square_p(model.sample(4000, seed=0), p) > 1e-4
    assert zoo.chi_square_p(chains.advance(30)[:, 1:], p[32:] / p[32:].sum()) > 1e-4
    first = rp.sampling.firing_probabilities(model, X[:32])[:, 0]
    assert np.allclose(first, p[32:] / (p[:32] + p[32:]), atol=1e-4)


class Monitor:
    """Hooks as monitoring tools write them."""

    def __init__(self):
        self.seen, self.calls = [], 0

    def keeps(self, module, args, output):
        self.calls += 1
        module.last_output = output.detach().clone().mul_(2)
        self.seen.append(output.data.cpu().numpy())

    def reads(self, module, args, output):
        if isinstance(output, torch.Tensor):
            with torch.no_grad():
                self.seen.append((tuple(output.shape), output.mean().item()))

    def checks(self, module, args, output):
        if not output.isfinite().all():
            raise FloatingPointError(f"{module} gave {output}.")
        self.seen.append(output)
        return output


@pytest.mark.parametrize("name", ["rp", "mixture"])
@pytest.mark.parametrize("kind", ["keeps", "reads", "checks"])
def test_a_hook_that_only_looks_keeps_the_normalizer_and_the_kernels(name, kind):
    model, monitor, x = zoo.make(name, 12), Monitor(), probes(12, 5)
    rp.normalize(model)
    log_p, sample = model.log_prob(x), model.sample(64, seed=0)
    for layer in model.modules():
        layer.register_forward_hook(getattr(monitor, kind))
    with torch.inference_mode():
        assert rp.backends.serving(model) == "compiled"
    assert torch.equal(model.sample(64, seed=0), sample)
    assert torch.allclose(model.log_prob(x), log_p, atol=1e-5)
    assert monitor.seen[-1][0] == (5,) if kind == "reads" else len(monitor.seen[-1]) == 5


def is_rare(x):
    return (x == RARE).all(-1)


def lower(count, energy):
    if count:
        energy -= 9 * is_rare(lower.x)


def in_place(module, args, energy):
    energy[is_rare(args[0])] -= 9


def through_data(module, args, energy):
    energy.data[is_rare(args[0])] -= 9


def replacing_data(module, args, energy):
    energy.data = energy - 9 * is_rare(args[0])


def through_numpy(module, args, energy):
    energy.detach().numpy()[is_rare(args[0]).numpy()] -= 9


def after_an_error(module, args, energy):
    with contextlib.suppress(IndexError):
        energy[is_rare(args[0]).nonzero()[0]] -= 9


def after_a_test(module, args, energy):
    if is_rare(args[0]).any():
        return energy - 9 * is_rare(args[0])


def in_a_loop(module, args, energy):
    for row in is_rare(args[0]).nonzero():
        energy[row] -= 9


def in_a_helper(module, args, energy):
    lower.x = args[0]
    lower(is_rare(args[0]).sum().item(), energy)


RARE = next(x for x in zoo.every_pattern(12).flip(0) if not (x == probes(12)).all(1).any())


@pytest.mark.parametrize(
    "hook",
    [
        in_place,
        through_data,
        replacing_data,
        through_numpy,
        after_a_test,
        after_an_error,
        in_a_loop,
        in_a_helper,
    ],
)
def test_a_hook_that_changes_one_rare_pattern_counts_from_when_it_is_switched_on(hook):
    model, on = zoo.make("rp", 12), []
    assert not is_rare(probes(12)).any()
    model.register_forward_hook(lambda *args: hook(*args) if on else None)
    before = rp.normalize(model).value
    assert rp.backends.serving(model) == "compiled"
    on.append(True)
    assert rp.backends.serving(model) == "torch"
    assert model.normalizer is None
    assert rp.normalize(model).value == pytest.approx(zoo.true_log_z(model), abs=1e-5)
    assert model.normalizer.value > before + 0.01


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pairwise", {"criterion": "paper"}),
        ("rp", {"rule": "echo", "epochs": 1}),
        ("rp", {"prune": rp.optim.Pruning("random", 0.1)}),
        ("adapted", {}),
    ],
)
def test_a_hook_that_only_looks_bars_no_fit(name, options):
    plain, hooked, raster = zoo.make(name, N), zoo.make(name, N), rp.data.synthetic(N, 500)
    for layer in (hooked, hooked.readout):
        layer.register_forward_hook(lambda *_: None)
    for model in (plain, hooked):
        rp.fit(model, raster, seed=0, progress=False, **options)
    found, expected = (rp.evaluate(model, raster) for model in (hooked, plain))
    assert abs(found.bits_per_pattern - expected.bits_per_pattern) < expected.stderr


def test_a_hook_that_answers_or_writes_in_place_is_not_taken_for_one_that_looks():
    def in_place(module, args, energy):
        energy.mul_(2)

    for hook in (in_place, lambda _, args, energy: energy - 3 * (args[0].sum(-1) == 41)):
        model = zoo.make("rp", 48)
        model.register_forward_hook(hook)
        assert not select(model).linear


def test_a_hook_on_all_modules_counts():
    def doubled(module, args, output):
        return 2 * output if isinstance(module, rp.nn.Readout) else None

    model = zoo.make("rp", N)
    with nn.modules.module.register_module_forward_hook(doubled):
        assert rp.normalize(model).value == pytest.approx(zoo.true_log_z(model), abs=1e-5)
    assert model.normalizer is None


def test_a_plain_attribute_that_forward_reads_counts():
    class Tempered(zoo.Ring):
        temperature = 1.0

        def forward(self, x):
            return super().forward(x) / self.temperature

        compiled_form = zoo.DeclaredRing.compiled_form

    model = Tempered(N)
    model.readout.weight.data.fill_(0.5)
    rp.normalize(model)
    assert rp.backends.serving(model) == "compiled"
    model.temperature = 2.0
    assert model.normalizer is None
    with pytest.warns(UserWarning, match="does not agree"):
        assert rp.normalize(model).value == pytest.approx(zoo.true_log_z(model), abs=1e-5)


def test_a_wrong_declaration_is_found_while_the_readout_is_still_zero():
    class Wrong(zoo.Ring):
        def compiled_form(self):
            return rp.contract.rates(N) + rp.contract.thresholds(np.ones((N, N)), 2.5)

    with pytest.warns(UserWarning, match="does not agree"):
        assert rp.backends.serving(Wrong(N)) == "torch"


@pytest.mark.parametrize("claimed", [1.0, 2.0])
def test_a_closed_form_of_ones_own_is_used_only_if_it_is_true(claimed):
    class Field(rp.EnergyModel):
        def forward(self, x):
            return x.sum(-1)

        def closed_form(self, logits):
            return nn.functional.softplus(logits - claimed).sum(1)

    value, stderr = rp.normalize(Field(24), "exact" if claimed == 1 else "ais", seed=0)
    assert select(Field(24)).has_closed_form() == (claimed == 1)
    assert abs(value - 24 * np.log1p(np.exp(-1))) < 4 * stderr + 1e-6


def test_the_probes_never_change():
    """Their energies are in model files."""
    assert probes(4).tolist()[:3] == [[0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 1]]
    assert len(probes(10).unique(dim=0)) == 1024
    counts = probes(64).sum(1).double()
    for halvings in range(1, 8):
        assert counts[20 + halvings :: 7].mean() == pytest.approx(64 / 2**halvings, rel=0.25)
    assert [int(probes(n).nonzero().sum()) for n in (11, 64, 300)] == [1376174, 5063799, 999442]


def test_a_pruned_readout_follows_an_optimizer():
    model = zoo.make("rp", N)
    CHANGES["pruned"](model)
    model(X).mean().backward()
    torch.optim.SGD(model.parameters(), lr=0.5).step()
    rp.normalize(model)
    assert torch.allclose(model.log_prob(X).double(), zoo.log_probs(model), atol=1e-4)


def test_a_classifier_follows_its_layers():
    model = rp.RPClassifier(N, 2, 30, seed=0)
    for seed, circuit in enumerate(model.circuits):
        circuit.readout.weight.data.normal_(generator=torch.manual_seed(seed))
    model.threshold = SoftThreshold(model.threshold.theta)
    ON_ANY["hook"](model.circuits[1])
    rp.normalize(model)
    expected = torch.stack([zoo.log_probs(circuit) for circuit in model.circuits], -1)
    assert type(model.circuits[1].threshold) is SoftThreshold
    assert torch.allclose(model.log_prob(X).double(), expected, atol=1e-4)


def test_dropout_and_batch_norm_are_off_while_we_work_and_put_back():
    class Network(rp.EnergyModel):
        def __init__(self):
            super().__init__(N)
            self.layers = nn.Sequential(
                nn.Linear(N, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Dropout(), nn.Linear(8, 1)
            )

        def forward(self, x):
            return 4 * self.layers(x)[:, 0]

    torch.manual_seed(0)
    model = Network()
    model.layers[3].eval()
    rp.normalize(model)
    found, sample = model.log_prob(X), model.sample(4000, seed=0)
    assert [layer.training for layer in model.layers] == [True, True, True, False, True]
    assert not model.layers[1].num_batches_tracked
    assert torch.allclose(found.double(), zoo.log_probs(model.eval()), atol=1e-4)
    assert zoo.chi_square_p(sample, zoo.probabilities(model)) > 1e-4


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_real_input_is_scored_alike_with_and_without_gradients(context):
    model = rp.RPCircuit(N, 30, seed=0, surrogate=True)
    model.readout.weight.data.normal_(generator=torch.manual_seed(0))
    rp.normalize(model)
    x = torch.rand(16, N, requires_grad=True)
    with context():
        found = model.log_prob(x.detach())
    assert torch.allclose(found, model.log_prob(x))


AVERAGES = {
    "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
    "ema_each": {"avg_fn": swa_utils.get_ema_avg_fn(0.999)},
    "swa": {},
}


@pytest.mark.parametrize("how", AVERAGES)
@pytest.mark.parametrize("name", ["rp", "imported", "parity", "composite", "adapted", "reshaped"])
def test_weight_averaging_keeps_the_wiring(name, how):
    model, x = zoo.make(name, 40), probes(40)
    model.requires_grad_(False)
    average = swa_utils.AveragedModel(model, use_buffers=True, **AVERAGES[how])
    for _ in range(20):
        average.update_parameters(model)
    torch.testing.assert_close(average(x), model(x), atol=1e-4, rtol=0)
    state = average.module.state_dict()
    for key, value in model.named_buffers():
        assert key not in state or torch.equal(state[key], value)


@pytest.mark.parametrize("name", ["rp", "parity", "reshaped"])
def test_a_mean_of_states_keeps_the_wiring(name):
    model, again = zoo.make(name, 40), zoo.make(name, 40)
    state = model.state_dict()
    again.load_state_dict(
        {k: v if v.is_floating_point() else v - 1e-4 * v.sign() for k, v in state.items()}
    )
    assert torch.equal(again(probes(40)), model(probes(40)))


def test_an_edit_as_small_as_rounding_is_kept():
    model = rp.HighOrder(N, 3, 2, seed=0)
    model.groups[0] = torch.tensor([1, 3])
    model.groups[0, 1] -= 1
    assert copy.deepcopy(model).groups[0].tolist() == [1, 2]


@pytest.fixture
def named():
    model = zoo.make("pairwise", N)
    model.unit_ids = tuple("abcdef")
    rp.normalize(model)
    return model


@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: model(x),
        lambda model, x: model.log_prob(x),
        lambda model, x: model.given().log_prob(x),
        lambda model, x: rp.Composite(model)(x),
        lambda model, x: rp.losses.conditional(model, x),
        lambda model, x: rp.losses.probability_flow(model, x, seed=0),
        lambda model, x: rp.sampling.firing_probabilities(model, x),
        lambda model, x: rp.sampling.Gibbs(model, 64, start=x).state,
        lambda model, x: torch.tensor(rp.evaluate(model, x).rates().data),
    ],
)
def test_named_units_are_matched_by_name(call, named):
    x = (torch.rand(64, 7, generator=torch.manual_seed(0)) < torch.linspace(0.1, 0.9, 7)).byte()
    raster = rp.Raster(x, unit_ids=list("abcdefg"))
    assert torch.allclose(call(named, raster.select(list("gfedcba"))), call(named, x[:, :N]))
    with pytest.raises(UnitsMissingError) as caught:
        call(named, raster.select(list("gbcdef")))
    assert caught.value.missing == ("a",)


def test_two_models_are_compared_unit_by_unit():
    p, q = zoo.make("independent", 3), zoo.make("independent", 3)
    p.unit_ids, q.unit_ids = tuple("abc"), tuple("cba")
    q.readout.weight.data = p.readout.weight.data.flip(0)
    assert rp.evaluation.kl_divergence(p, q).value == pytest.approx(0, abs=1e-9)
    assert rp.evaluation.js_divergence(p, q).value == pytest.approx(0, abs=1e-9)
    with pytest.raises(ValueError, match="same order"):
        rp.Composite(p, q)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: rp.RPCircuit(N, 30).features(X),
        lambda: rp.AdaptedRP(N, 30).features(X),
        lambda: rp.ReshapedRP(N, 30).features(X),
        lambda: rp.Parity(N, 8, 3).features(X),
        lambda: rp.Mixture(N, 3).log_odds,
        lambda: zoo.make("rp", N).sample(100),
        lambda: zoo.make("mixture", N).sample(100),
        lambda: zoo.make("rp", N).given().sample([100]),
        lambda: rp.losses.probability_flow(zoo.make("rp", N), X),
        lambda: torch.tensor(rp.normalize(zoo.make("rp", N), "ais", n_chains=64, tolerance=1)),
    ],
)
def test_unseeded_draws_follow_torchs_seed(draw):
    torch.manual_seed(7)
    first, second = draw(), draw()
    torch.manual_seed(7)
    assert torch.equal(draw(), first)
    assert not torch.equal(second, first)
