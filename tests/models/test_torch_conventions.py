"""Models behave as torch's own layers do, on the CPU and on a stand-in for an accelerator."""

import copy
import warnings

import pytest
import torch
import zoo
from mock_device import DeviceTensor, accelerator
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.optim import swa_utils
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import rp_torch as rp

N = 6
X = zoo.every_pattern(N)
built_in = pytest.mark.parametrize("name", zoo.STORABLE)
KINDS = ["rp", "kpairwise", "parity", "composite", "adapted", "reshaped", "mixture"]


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=1e-4, check_dtype=False)


def normalized(name):
    model = zoo.make(name, N)
    rp.normalize(model)
    return model


@built_in
def test_vmap_gives_each_patterns_gradient_and_log_prob(name):
    model = normalized(name)
    weights = {key: value.detach() for key, value in model.named_parameters()}
    slopes = vmap(grad(lambda w, x: functional_call(model, w, (x,))), (None, 0))(weights, X)
    model.requires_grad_()
    expected = [torch.autograd.grad(model(x), model.readout.weight)[0] for x in X]
    assert_close(slopes["readout.weight"], torch.stack(expected))
    assert_close(vmap(model.log_prob)(X), zoo.log_probs(model))


@pytest.mark.parametrize("name", ["rp", "mixture"])
def test_torch_func_reaches_through_given_and_the_loss(name):
    model, logits = zoo.make(name, N), torch.randn(5, N, generator=torch.manual_seed(0))
    slopes = vmap(grad(lambda row, x: model.given(row).log_prob(x)))(logits, X[:5])
    assert_close(slopes, X[:5] - model.given(logits).mean)
    losses = vmap(lambda row, x: rp.losses.conditional(model, x, row))(logits, X[:5])
    assert_close(losses.mean(), rp.losses.conditional(model, X[:5], logits))


def test_a_large_projection_agrees_with_a_dense_one_also_under_vmap():
    layer = rp.RPCircuit(1500, 3000, seed=0).projection
    x = (torch.rand(5, 1500, generator=torch.manual_seed(0)) < 0.2).float()
    assert torch.equal(layer(x), x @ layer.to_dense().T)
    assert torch.equal(vmap(layer)(x), layer(x))


class Scored(nn.Module):
    """Uses a model in each of the ways that a network may."""

    def __init__(self, model):
        super().__init__()
        self.front, self.model = nn.Linear(4, N), model

    def forward(self, inputs, x):
        logits = self.front(inputs)
        loss = rp.losses.conditional(self.model, x, logits)
        return self.model(x), self.model.log_prob(x), self.model.given(logits).log_prob(x), loss


@pytest.mark.slow
@pytest.mark.parametrize("name", ["composite", "reshaped", "mixture"])
def test_a_network_compiles_as_one_graph_and_exports(name):
    torch.compiler.reset()
    network, inputs = Scored(normalized(name)), torch.randn(64, 4)
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    found, expected = compiled(inputs, X), network(inputs, X)
    assert_close(found, expected)
    assert_close(
        *(torch.autograd.grad(y[2].sum(), network.front.weight) for y in (found, expected))
    )
    program = torch.export.export(network, (inputs, X)).module()
    assert_close(program(2 * inputs, X.flip(0)), network(2 * inputs, X.flip(0)))
    network.model.readout.weight.data += 0.01
    with pytest.raises(RuntimeError, match="changed since"):
        compiled(inputs, X)


@pytest.mark.slow
def test_a_layer_in_front_learns_in_a_compiled_and_averaged_network():
    circuit = rp.RPCircuit(12, 200, seed=0, surrogate=True)
    circuit.readout.weight.data.normal_(generator=torch.manual_seed(0))
    network, x = nn.Sequential(nn.Linear(4, 12), nn.Sigmoid(), circuit), torch.randn(16, 4)
    ema = swa_utils.get_ema_multi_avg_fn(0.9)
    average = swa_utils.AveragedModel(network, multi_avg_fn=ema, use_buffers=True)
    for _ in range(5):
        average.update_parameters(network)
    found = torch.compile(average.module, fullgraph=True, backend="aot_eager")(x)
    assert_close(found, network(x))
    assert_close(
        torch.autograd.grad(found.sum(), average.module[0].weight),
        torch.autograd.grad(network(x).sum(), network[0].weight),
    )


@built_in
def test_a_model_is_built_on_the_meta_device(name):
    trained = normalized(name)
    with torch.device("meta"):
        model = zoo.STORABLE[name](N)
    assert all(tensor.is_meta for tensor in (*model.parameters(), *model.buffers()))
    assert model(X.to("meta")).shape == (64,)
    assigned = copy.deepcopy(model)
    assigned.load_state_dict(trained.state_dict(), assign=True)
    assert_close(assigned.log_prob(X), zoo.log_probs(trained))
    model.to_empty(device="cpu").reset_parameters()
    new = zoo.STORABLE[name](N)
    new.reset_parameters()
    assert_close(model(X), new(X))
    model.load_state_dict(trained.state_dict())
    assert_close(model.log_prob(X), zoo.log_probs(trained))


@pytest.mark.parametrize(
    "build",
    [
        lambda: rp.RPCircuit(N, 30, seed=0),
        lambda: rp.KPairwise(N),
        lambda: rp.Mixture(N, 3, seed=0),
        lambda: rp.AdaptedRP(N, 8, seed=0),
        lambda: rp.ReshapedRP(N, 20, seed=0, total_weight=2),
        lambda: rp.RPClassifier(N, 2, 20, seed=0),
    ],
)
def test_reset_parameters_gives_a_new_model(build):
    model = build()
    for parameter in model.parameters():
        parameter.data += 1
    rp.normalize(model)
    for module in model.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    torch.testing.assert_close(model.state_dict(), build().state_dict())


@built_in
def test_autocast_costs_no_precision(name):
    model, logits = normalized(name), torch.randn(64, N).bfloat16()
    calls = model, model.log_prob, lambda x: model.given(logits).log_prob(x)
    calls += (lambda x: rp.losses.conditional(model, x, logits),)
    with torch.autocast("cpu", torch.bfloat16):
        found = [call(X) for call in calls]
    assert_close(found, [call(X) for call in calls])


class RoundedProducts(TorchFunctionMode):
    """Rounds the factors of float32 products to bfloat16 whenever torch's setting allows it."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        allowed = torch.get_float32_matmul_precision() == "medium"
        if allowed and func is torch.Tensor.matmul and args[0].dtype == torch.float32:
            args = [factor.bfloat16().float() for factor in args]
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["imported", "pairwise", "reshaped", "mixture"])
def test_rounded_matrix_products_cost_no_precision(name):
    model, x = zoo.make(name, 12), zoo.every_pattern(12)
    expected, graph = model(x), torch.export.export(model, (x,)).module()
    torch.set_float32_matmul_precision("medium")
    try:
        with RoundedProducts():
            assert (torch.ones(1, 1) @ torch.full((1, 1), 1.001)).item() == 1
            assert_close(model(x), expected)
        if name == "imported":  # on a CPU with bfloat16, torch itself rounds
            assert_close(graph(x), expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore::UserWarning")  # of the short fit
@pytest.mark.parametrize(
    ("name", "n", "moved"), [("rp", 6, True), ("mixture", 13, True), ("pairwise", 21, False)]
)
def test_the_default_device_may_be_an_accelerator(name, n, moved):
    def results(model):
        given = model.given(model.readout.weight.new_ones(2, n), n_chains=8, seed=0)
        x = given.sample((3,))
        found = [x, given.log_prob(x), given.mean, rp.losses.conditional(model, x)]
        found += [given.mode, given.entropy()]
        rp.fit(model, raster, seed=0, progress=False, max_iterations=2, normalize=n < 20)
        return [value.cpu() for value in (*found, model(x))]

    raster, model = rp.data.synthetic(n, 300, seed=0), zoo.make(name, n)
    expected = results(copy.deepcopy(model))
    with accelerator() as device, torch.device(device):
        found = results(model.to(device) if moved else model)
    torch.testing.assert_close(found[:-1], expected[:-1], atol=1e-3, rtol=0)
    assert found[-1].isfinite().all()


@pytest.mark.parametrize("name", ["rp", "mixture"])
def test_sample_takes_a_shape(name):
    model = zoo.make(name, N)
    assert torch.equal(model.sample((5, 8), seed=0), model.sample(40, seed=0).view(5, 8, N))
    assert model.sample().shape == (N,)
    assert model.sample(torch.Size([0, 3])).shape == (0, 3, N)


def test_tables_made_in_inference_mode_serve_for_training():
    model, x = zoo.make("composite", 14), torch.ones(3, 14)
    with torch.inference_mode():
        rp.losses.conditional(model, x)
        mean = zoo.make("mixture", 14).given().mean
    rp.losses.conditional(model, x).backward()
    assert model.readout.weight.grad.any()
    assert_close(mean, zoo.make("mixture", 14).given().mean)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", [*KINDS, "synchrony", "own_features"])
def test_a_model_works_on_an_accelerator(name, float64):
    on_cpu, logits = zoo.make(name, N), torch.linspace(-1, 1, 2 * N).view(2, N)
    with accelerator(float64=float64) as device:
        model = copy.deepcopy(on_cpu).to(device)
        rp.normalize(model)
        distribution = model.given(logits.to(device), seed=0)
        loss = rp.losses.conditional(model, X[:2], logits.to(device))
        (loss - distribution.log_prob(X[:2]).sum()).backward()
        results = [
            model.log_prob(X),
            distribution.mean,
            loss,
            rp.sampling.firing_probabilities(model, X),
            rp.sampling.Gibbs(model, 2000, seed=0).advance(12),
            distribution.sample((2000,)),
        ]
        assert all(result.device == device for result in results)
        *exact, chains, sample = (result.detach().cpu() for result in results)
    expected = zoo.log_probs(on_cpu), on_cpu.given(logits).mean
    expected += (
        rp.losses.conditional(on_cpu, X[:2], logits),
        rp.sampling.firing_probabilities(on_cpu, X),
    )
    assert_close(exact, list(expected))
    assert zoo.chi_square_p(chains, zoo.probabilities(on_cpu)) > 1e-4
    assert (
        zoo.chi_square_p(sample[:, 1], zoo.log_probs(on_cpu, logits)[1].exp().detach().numpy())
        > 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["high_order", "mixture", "independent"])
def test_a_large_model_is_given_logits_on_an_accelerator(name):
    on_cpu, logits = zoo.make(name, 22), torch.linspace(-1, 1, 44).view(2, 22)
    with accelerator(float64=False) as device:
        rows = logits.to(device).requires_grad_()
        distribution = copy.deepcopy(on_cpu).to(device).given(rows, n_chains=256, seed=0)
        value, stderr = distribution.log_normalizer
        value.sum().backward()
        assert_close(rows.grad.cpu(), distribution.mean.cpu())
        assert distribution.sample().device == device
        value, stderr = value.detach().cpu(), stderr.cpu()
    truth, error = on_cpu.given(logits, seed=0).log_normalizer
    assert ((value - truth).abs() < 4 * stderr.hypot(error) + 1e-4).all()


class Counter(TorchDispatchMode):
    """Counts operator calls, and those that take a value from the device to the host."""

    calls = copies = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.calls += 1
        first = result[0] if isinstance(result, list | tuple) else result
        self.copies += isinstance(args[0], DeviceTensor) and not isinstance(first, DeviceTensor)
        return result


def per_sweep(model):
    with accelerator() as device:
        chains, counts = rp.sampling.Gibbs(model.to(device), 64, seed=0), []
        chains.advance(1)
        for n_sweeps in (1, 3):
            with Counter() as counter:
                chains.advance(n_sweeps)
            counts.append(torch.tensor([counter.calls, counter.copies]))
    assert counts[0][1] > 0  # the state that `advance` returns shows that copies are seen
    return ((counts[1] - counts[0]) / 2).tolist()


@pytest.mark.parametrize("name", ["rp", "composite", "reshaped", "own_features"])
def test_a_sweep_copies_nothing_to_the_host(name):
    assert per_sweep(zoo.make(name))[1] == 0


def test_neurons_that_share_no_projection_are_updated_together():
    with warnings.catch_warnings(action="ignore"):
        assert per_sweep(rp.RPCircuit(1000, 1000, seed=0))[0] < 1000
