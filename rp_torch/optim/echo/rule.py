"""The echo rule of Maoz, Tkačik, Esteki, Kiani and Schneidman (PNAS 2020)."""

import math
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rp_torch.checks import check_count, check_positive, check_probability
from rp_torch.data import check_patterns
from rp_torch.kernels import bits
from rp_torch.kernels.changes import new_tracer
from rp_torch.kernels.echo import Learner, Rule
from rp_torch.models import AdaptedRP, EnergyModel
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
    """

    def __init__(
        self,
        model: EnergyModel,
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
        given = check_patterns(patterns, self.model.n_neurons)
        x = _as_rows(given)
        if echoes is None:
            chance = check_probability("flip_probability", self.param_groups[0]["flip_probability"])
            rng = np.random.default_rng([self._state["seed"], self._state["n_draws"]])
            self._state["n_draws"] += 1
            self._observed.append((x, draw_echoes(x, chance, rng)))
            return
        echoes = check_patterns(echoes, self.model.n_neurons)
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
        group, weights = self.param_groups[0], self.model._weights()
        n_patterns = sum(len(x) for x, _ in pairs)
        size = n_patterns if group["batch_size"] is None else group["batch_size"]
        rule = Rule(
            _check_not_negative("lr", float(group["lr"])),
            check_count("batch_size", size),
            np.full_like(weights, _check_not_negative("weight_decay", group["weight_decay"])),
            np.zeros_like(weights),
        )
        learner = Learner(weights, self._state["mean_square"], rule, n_patterns)
        if not present(self.model, learner, pairs):
            raise divergence(rule.lr)
        self.model._set_weights(weights)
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


def check_echo_model(model: Any) -> None:
    if not isinstance(model, EnergyModel):
        raise ValueError(
            f"Expected a model such as rp.RPCircuit(n_neurons), got {type(model).__name__}. "
            "The echo rule takes the model itself, not its parameters."
        )
    if isinstance(model, AdaptedRP) or not model._is_linear():
        raise ValueError(
            f"The echo rule learns only a readout of fixed features, and {type(model).__name__} "
            "has more to learn. Use rule='gradient', or rp.losses.probability_flow."
        )


def choose_flip_probability(model: EnergyModel, given: float | None) -> float:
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


def present(model: EnergyModel, learner: Learner, pairs: Pairs) -> bool:
    """Take `learner` through patterns and their echoes. False if its readout diverges."""
    if (form := model._compiled()) and (tracer := new_tracer(form)):
        results = (
            learner.trace(tracer, bits.pack(x.numpy()), bits.pack(echoes.numpy()), len(x))
            for x, echoes in in_chunks(pairs, model.n_neurons)
        )
    else:
        results = (
            learner.learn(model._feature_bits(x), model._feature_bits(echoes), len(x))
            for x, echoes in in_chunks(pairs, len(learner.weights))
        )
    return all(results) and np.abs(learner.weights).max() < torch.finfo(model._like().dtype).max


def divergence(lr: float) -> ValueError:
    return ValueError(
        f"The echo rule diverged at a step size of {lr:g}: patterns became vastly less probable "
        "than their echoes. The model keeps its last finite readout. Start again from a new model "
        "with a smaller lr."
    )


def _as_rows(x: Tensor) -> Tensor:
    """A copy, since a stream may reuse its buffer."""
    return x.detach().reshape(-1, x.shape[-1]).to("cpu", torch.uint8, copy=True)


def _check_not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"Expected {name} to be a number from 0 up, got {value!r}.")
    return float(value)
