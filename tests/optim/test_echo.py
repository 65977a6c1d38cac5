import copy
import io
import math

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.contract import read_readout, write_readout
from rp_torch.optim import EchoRule
from rp_torch.optim.echo.rule import draw_echoes

N = 9


class Neighbours(rp.EnergyModel):
    def __init__(self, n):
        super().__init__(n, 2 * n)

    def features(self, x):
        x = self.as_input(x)
        return torch.cat([x, x * (1 - x.roll(1, -1))], -1)


def circuit(size=40):
    return rp.RPCircuit(N, size, indegree=3, seed=0)


MODELS = {
    "circuit": circuit,
    "fine weights": lambda: rp.RPCircuit.from_weights(
        np.random.default_rng(0).normal(size=(30, N)), 0.3
    ),
    "independent": lambda: rp.Independent(N),
    "synchrony": lambda: rp.Synchrony(N),
    "kpairwise": lambda: rp.KPairwise(N),
    "high order": lambda: rp.HighOrder(N, 20, 3, seed=0),
    "parity": lambda: rp.Parity(N, 20, 3, seed=0),
    "composite": lambda: rp.Composite(circuit(), rp.KPairwise(N), circuit(10)),
    "repeated terms": lambda: rp.Composite(rp.Independent(N), rp.Pairwise(N)),
    "own features": lambda: Neighbours(N),
}


def patterns(size, rate=0.3, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).random((size, N)) < rate)


def started(model):
    model = model.double()
    write_readout(model, np.random.default_rng(1).normal(0, 0.2, model.n_features))
    return model


def naive(model, x, echoes, lr, batch_size):
    weights, mean_square, flows = read_readout(model), model.n_features, []
    for batch in (model.features(x) - model.features(echoes)).split(batch_size):
        batch = batch.numpy()
        flow = np.exp(batch @ weights / 2)
        total = flow @ batch
        kept = (1 - 1e-4) ** len(batch)
        mean_square = kept * mean_square + (1 - kept) * (total @ total) / len(batch)
        weights -= lr / math.sqrt(mean_square) * total
        flows.extend(flow)
    return weights, np.mean(flows)


@pytest.mark.parametrize("batch_size", [1, 50])
@pytest.mark.parametrize("name", MODELS)
def test_kernel_agrees_with_a_naive_loop(name, batch_size):
    model, x = started(MODELS[name]()), patterns(333)
    echoes = x ^ patterns(333, 0.25, seed=1)
    expected, flow = naive(model, x, echoes, 0.1, batch_size)
    rule = EchoRule(model, 0.1, batch_size=batch_size)
    rule.observe(x[:70], echoes[:70])
    rule.observe(x[70:].numpy(), echoes[70:].float())
    assert rule.step() == pytest.approx(flow)
    np.testing.assert_allclose(read_readout(model), expected, atol=1e-10)
    assert model.readout.weight.grad is None


def flow_gradient(model, x, echoes):
    flow = rp.losses.probability_flow(model, x, echoes)
    return torch.autograd.grad(flow, model.readout.weight)[0].numpy()


def move(model, x, echoes=None, **options):
    before, rule = read_readout(model), EchoRule(model, seed=0, **options)
    rule.observe(x, echoes)
    rule.step()
    return read_readout(model) - before


def cosine(a, b):
    return a @ b / math.sqrt((a @ a) * (b @ b))


def test_a_batch_update_points_down_the_gradient_of_the_flow():
    model, x = started(circuit()), patterns(500)
    echoes = x ^ patterns(500, 0.2, seed=1)
    gradient = flow_gradient(model, x, echoes)
    assert cosine(move(model, x, echoes, batch_size=None), gradient) == pytest.approx(-1)


def test_the_mean_update_on_drawn_echoes_does_too():
    model, x = started(circuit()), patterns(40_000, 0.15)
    gradient = flow_gradient(model, x, x ^ patterns(40_000, 1.5 / N, seed=1))
    assert cosine(move(model, x, lr=1e-8), gradient) < -0.99


@pytest.mark.parametrize("chance", [1e-300, 0.002, 0.3, 0.99])
def test_echoes_flip_every_entry_independently(chance):
    x = patterns(20_000).byte()
    flips = (draw_echoes(x, chance, np.random.default_rng(0)) ^ x).double()
    for seen, expected in ((flips, chance), (flips[:, 1:] * flips[:, :-1], chance**2)):
        error = math.sqrt(expected * (1 - expected) / len(x))
        assert (seen.mean(0) - expected).abs().max() <= 4.5 * error + 1e-4


def test_weight_decay_alone_shrinks_the_readout():
    model, x = started(circuit()), patterns(64)
    before = read_readout(model)
    rate = 0.01 / math.sqrt(40 * (1 - 1e-4) ** 64)
    change = move(model, x, x, lr=0.01, weight_decay=0.1)
    np.testing.assert_allclose(change, -64 * rate * 0.1 * before, rtol=0.02)


def test_a_stream_teaches_the_rates_under_a_scheduler():
    model, buffer = rp.Independent(N), torch.empty(1000, N, dtype=torch.uint8)
    rule = EchoRule(model, 0.02, seed=0)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(rule, 100)
    for step in range(100):
        for half in range(2):
            rule.observe(buffer.copy_(patterns(1000, 0.2, seed=2 * step + half)))
        buffer.fill_(1)
        rule.step()
        schedule.step()
    np.testing.assert_allclose(read_readout(model), math.log(4), atol=0.1)
    before = read_readout(model)
    rule.param_groups[0]["lr"] = 0
    rule.step(lambda: rule.observe(buffer))
    assert rule.step() is None
    np.testing.assert_array_equal(read_readout(model), before)


def test_state_dict_and_deepcopy_carry_on_exactly():
    def advance(rule):
        rule.observe(patterns(200))
        rule.step()
        return read_readout(rule.model)

    state = torch.get_rng_state()
    rule = EchoRule(circuit(), 0.03, flip_probability=0.1, seed=0)
    advance(rule)
    torch.save(rule.state_dict(), file := io.BytesIO())
    restored, copied = EchoRule(copy.deepcopy(rule.model), seed=1), copy.deepcopy(rule)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    expected = advance(rule)
    np.testing.assert_array_equal(advance(restored), expected)
    np.testing.assert_array_equal(advance(copied), expected)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(("lr", "batch_size"), [(1e3, 1), (1e300, None)])
def test_divergence_leaves_the_last_finite_readout(lr, batch_size):
    model = started(circuit()).float()
    before = read_readout(model)
    with pytest.raises(ValueError, match=r"diverged.*smaller lr"):
        move(model, patterns(500), lr=lr, batch_size=batch_size)
    np.testing.assert_array_equal(read_readout(model), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("flip_probability", value) for value in (0, 1, -0.1, 1.5, math.nan)),
        ("lr", 0),
        ("lr", math.inf),
        ("batch_size", 0),
        ("weight_decay", -1),
        ("seed", -1),
    ],
)
def test_bad_settings_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        EchoRule(circuit(), **{name: value})


def test_bad_models_and_patterns_are_refused():
    class Quadratic(rp.EnergyModel):
        def forward(self, x):
            return x.sum(-1) ** 2

    with pytest.raises(ValueError, match="not its parameters"):
        EchoRule(circuit().parameters())
    with pytest.raises(ValueError, match="Quadratic"):
        EchoRule(Quadratic(N))
    rule = EchoRule(circuit())
    with pytest.raises(ValueError, match="9 neurons"):
        rule.observe(torch.zeros(5, 4))
    with pytest.raises(ValueError, match="echoes"):
        rule.observe(patterns(5), patterns(4))
    with pytest.raises(ValueError, match="one readout"):
        rule.add_param_group({"params": circuit().parameters()})
    assert rule.step() is None
