"""The echo rule of Maoz, Tkačik, Esteki, Kiani and Schneidman (PNAS 2020)."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import backends, contract
from rp_torch.checks import check_count, check_positive, check_probability
from rp_torch.contract import Energy, like, read_readout, write_readout
from rp_torch.errors import ArgumentError
from rp_torch.kernels import bits
from rp_torch.kernels.changes import Tracer, new_tracer
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.kernels.form import Form
from rp_torch.optim.ranks import ALONE

_WORDS = 2**17  # packed words (1 MB) that are held at once

Pairs = Iterable[tuple[Tensor, Tensor]]  # patterns and their echoes, `uint8 [patterns, neurons]`


class EchoRule(torch.optim.Optimizer):
    """Learn a readout from patterns x and their noisy echoes x′, without backprop or sampling.

        Δλ = −lr / s · exp[(energy(x) − energy(x′)) / 2] · (h(x) − h(x′))

    This descends `rp.losses.probability_flow`. s² is a running mean of the squared length of what
    follows lr / s: it starts at the number of features, and each pattern has a share of 10⁻⁴ in it.
    Call `observe` and then `step` for each batch of a stream, and `rp.normalize` at the end.

    Args:
        model: any model made of features and a readout, on any device.
        lr: the step size. Lower it over time with a torch scheduler.
        flip_probability: the chance that an echo differs in a neuron; by default, that of 1.5
            flips a pattern.
        batch_size: how many patterns see the same readout, after which their updates are added
            up. 1 is the paper's rule, however many patterns a step holds; None makes one update a
            step.
        weight_decay: each pattern also moves λ by −lr / s · weight_decay · λ.
        seed: fixes the echoes.

    All but `model` and `seed` can be changed in `param_groups[0]` at any time.

    Example:
        >>> rule = rp.optim.EchoRule(rp.RPCircuit(8, 40, seed=0), seed=0)
        >>> rule.observe(rp.data.synthetic(8, 500))
        >>> rule.step() < 1  # the flow, which is 1 before any learning
        True
    """

    def __init__(
        self,
        model: Energy,
        lr: float = 0.005,
        *,
        flip_probability: float | None = None,
        batch_size: int | None = 1,
        weight_decay: float = 0.0,
        seed: int | None = None,
    ) -> None:
        check_echo_model(model)
        defaults = {
            "lr": check_positive("lr", lr),
            "flip_probability": choose_flip_probability(model, flip_probability),
            "batch_size": None if batch_size is None else check_count("batch_size", batch_size),
            "weight_decay": _check_not_negative("weight_decay", weight_decay),
        }
        super().__init__([model.readout.weight], defaults)
        self.model = model
        self._observed: list[tuple[Tensor, Tensor]] = []
        self._state.update(
            seed=ALONE.agree_on_seed(seed),
            n_draws=0,  # with the seed, this is the whole random state
            mean_square=float(len(model.readout.weight)),
        )

    def observe(self, patterns: Any, echoes: Any = None) -> None:
        """Hold `patterns [..., neurons]` until the next step, with `echoes` or newly drawn ones."""
        given = contract.patterns_for(self.model, patterns)
        x = _as_rows(given)
        if echoes is None:
            chance = check_probability("flip_probability", self.param_groups[0]["flip_probability"])
            rng = np.random.default_rng([self._state["seed"], self._state["n_draws"]])
            self._state["n_draws"] += 1
            self._observed.append((x, draw_echoes(x, chance, rng)))
            return
        echoes = contract.patterns_for(self.model, echoes)
        if echoes.shape != given.shape:
            raise ValueError(
                f"Expected echoes of the patterns' shape {tuple(given.shape)}, "
                f"got {tuple(echoes.shape)}."
            )
        self._observed.append((x, _as_rows(echoes)))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Learn from what was observed, in order, and forget it. A `closure` is called first.

        Returns the mean probability flow that the patterns met, or None if there were none. It is
        1 for a readout of zeros and falls with learning. If the readout diverges, this raises
        ValueError and leaves it as it was before the step.
        """
        if closure is not None:
            closure()
        pairs, self._observed = self._observed, []
        if not pairs:
            return None
        if not self.model.readout.weight.requires_grad:  # frozen since, as any optimizer allows
            return None
        backend = check_echo_model(self.model)
        group, weights = self.param_groups[0], read_readout(self.model)
        n_patterns = sum(len(x) for x, _ in pairs)
        size = n_patterns if group["batch_size"] is None else group["batch_size"]
        rule = Rule(
            _check_not_negative("lr", float(group["lr"])),
            check_count("batch_size", size),
            np.full_like(weights, _check_not_negative("weight_decay", group["weight_decay"])),
            np.zeros_like(weights),
        )
        learner = Learner(weights, self._state["mean_square"], rule, n_patterns)
        if not present(backend, learner, pairs):
            raise divergence(rule.lr)
        write_readout(self.model, weights)
        self._state["mean_square"] = learner.mean_square
        return learner.mean_flow

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("An EchoRule trains one readout. Give each model a rule of its own.")
        super().add_param_group(param_group)

    @property
    def _state(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "model": self.model, "_observed": self._observed}


def can_echo(model: nn.Module) -> bool:
    """Whether the whole readout is all that there is to learn, and the energy is linear in it."""
    if not isinstance(model, Energy) or not backends.select(model, host=True).linear:
        return False
    adapts = any(projections.adapts for projections in model.rewirable_projections())
    return not adapts and not any(group.frozen for group in model.feature_groups())


def refusal(model: nn.Module) -> ValueError:
    return ArgumentError(
        f"The echo rule learns only a whole readout of fixed 0/1 features, and "
        f"{type(model).__name__} has more to learn, a frozen part, or a hook, layer or forward "
        "that changes its energy. Use rule='gradient', or rp.losses.probability_flow.",
        "rule",
    )


def check_echo_model(model: nn.Module) -> backends.Backend:
    """The backend of a model that can learn by the echo rule."""
    if not isinstance(model, Energy):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit(n_neurons), got {type(model).__name__}. "
            "The echo rule takes the model itself, not its parameters."
        )
    if not can_echo(model):
        raise refusal(model)
    return backends.select(model, host=True)


def choose_flip_probability(model: Energy, given: float | None) -> float:
    if given is None:
        return min(1.5 / model.n_neurons, 0.5)
    return check_probability("flip_probability", given)


def draw_echoes(patterns: Tensor, flip_probability: float, rng: np.random.Generator) -> Tensor:
    """A copy of `uint8 [patterns, neurons]` in which each entry is flipped with that chance."""
    echoes = patterns.numpy().copy()
    flat, last = echoes.reshape(-1), -1
    while last < flat.size:  # drawing the gaps between flips takes time only for the flips
        n_gaps = int(1.02 * (flat.size - last) * flip_probability) + 16
        flips = last + np.minimum(rng.geometric(flip_probability, n_gaps), flat.size + 1).cumsum()
        flat[flips[flips < flat.size]] ^= 1
        last = flips[-1]
    return torch.from_numpy(echoes)


def in_chunks(pairs: Pairs, width: int) -> Pairs:
    """The same patterns and echoes, in pieces that stay small when packed `width` words a block."""
    size = 64 * max(2, _WORDS // width)
    for patterns, echoes in pairs:
        yield from zip(patterns.split(size), echoes.split(size), strict=True)


def tracer_of(backend: backends.Backend) -> Tracer | None:
    """What follows each flip to the features that it changes, where the kernels can."""
    form = backend.form
    return new_tracer(form) if backend.compiled and isinstance(form, Form) else None


def present(backend: backends.Backend, learner: Learner, pairs: Pairs) -> bool:
    """Take `learner` through patterns and their echoes. False if its readout diverges."""
    model = backend.model
    if tracer := tracer_of(backend):
        results = (
            learner.trace(tracer, bits.pack(x.numpy()), bits.pack(echoes.numpy()), len(x))
            for x, echoes in in_chunks(pairs, model.n_neurons)
        )
    else:
        results = (
            learner.learn(backend.feature_bits(x), backend.feature_bits(echoes), len(x))
            for x, echoes in in_chunks(pairs, len(learner.weights))
        )
    return all(results) and np.abs(learner.weights).max() < torch.finfo(like(model).dtype).max


def divergence(lr: float) -> ValueError:
    return ArgumentError(
        f"The echo rule diverged at a step size of {lr:g}: patterns became vastly less probable "
        "than their echoes. The model keeps its last finite readout. Start again from a new model "
        "with a smaller lr.",
        "lr",
    )


def _as_rows(x: Tensor) -> Tensor:
    """A copy, since a stream may reuse its buffer."""
    return x.detach().reshape(-1, x.shape[-1]).to("cpu", torch.uint8, copy=True)


def _check_not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ArgumentError(f"Expected {name} to be a number from 0 up, got {value!r}.", name)
    return float(value)
