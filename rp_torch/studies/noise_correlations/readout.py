"""A linear readout that learns from reward alone, and the trials that train it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rp_torch.checks import check_count
from rp_torch.studies._arguments import check_number, make_generator
from rp_torch.studies.noise_correlations.populations import CuedPools, TwoPools

#: The size of the reward prediction error δ: +0.5 after a right choice, −0.5 after a wrong one.
PREDICTION_ERROR = 0.5


class Readout(nn.Module):
    """A pair of outputs, for the choices +1 and −1, per stimulus axis and per learner.

    `weight` is `[learners, axes, 2, neurons]`. Reward trains it, so it asks for no gradient.

    Args:
        n_neurons: inputs of each output.
        n_axes: stimulus axes; a cue picks the pair of outputs that compete.
        n_runs: independent learners.
        initial_sd: standard deviation of the starting weights.
        inverse_temperature: of the softmax over the cued pair; `math.inf` takes the larger output.
        learning_rate: α in Δw = α δ x.
        seed: for the starting weights.
    """

    def __init__(
        self,
        n_neurons: int,
        *,
        n_axes: int = 1,
        n_runs: int = 1,
        initial_sd: float = 1e-4,
        inverse_temperature: float = 1e4,
        learning_rate: float = 1e-4,
        seed: int | torch.Generator | None = None,
    ) -> None:
        super().__init__()
        for name, count in (("n_neurons", n_neurons), ("n_axes", n_axes), ("n_runs", n_runs)):
            check_count(name, count)
        check_number("initial_sd", initial_sd, least=0)
        check_number("learning_rate", learning_rate, least=0)
        if inverse_temperature != math.inf:
            check_number("inverse_temperature", inverse_temperature, least=0)
        self.inverse_temperature = inverse_temperature
        self.learning_rate = learning_rate
        weight = torch.randn(n_runs, n_axes, 2, n_neurons, generator=make_generator(seed))
        self.weight = nn.Parameter(initial_sd * weight, requires_grad=False)

    def forward(self, activity: Tensor) -> Tensor:
        """Return the outputs `[learners, axes, 2]` for rates `[learners, neurons]`."""
        n_runs, n_axes, _, n_neurons = self.weight.shape
        if activity.shape != (n_runs, n_neurons):
            raise ValueError(
                f"Expected activity of shape [learners, neurons] = {(n_runs, n_neurons)}, "
                f"got {tuple(activity.shape)}."
            )
        return (activity[:, None] @ self.weight.flatten(1, 2).mT).view(n_runs, n_axes, 2)

    def choose(
        self, activity: Tensor, cue: Tensor, *, seed: int | torch.Generator | None = None
    ) -> Tensor:
        """Return each learner's choice, ±1, by a softmax over the pair that its `cue` picks."""
        plus, minus = self(activity)[torch.arange(len(cue)), cue].unbind(dim=1)
        log_odds = (self.inverse_temperature * (plus - minus)).masked_fill(plus == minus, 0)
        chance = torch.rand(len(cue), generator=make_generator(seed)).to(log_odds.device)
        return torch.where(chance < log_odds.sigmoid(), 1.0, -1.0)

    @torch.no_grad()
    def reinforce(self, activity: Tensor, cue: Tensor, choice: Tensor, correct: Tensor) -> Tensor:
        """Add Δw = α δ x, δ = ±0.5, to the chosen outputs; return Δw, `[learners, neurons]`."""
        n_runs, n_axes, _, n_neurons = self.weight.shape
        error = torch.where(correct, PREDICTION_ERROR, -PREDICTION_ERROR)
        update = (self.learning_rate * error)[:, None] * activity
        chosen = 2 * (n_axes * torch.arange(n_runs, device=cue.device) + cue) + (choice < 0)
        self.weight.view(-1, n_neurons).index_add_(0, chosen, update)
        return update

    def robustness(self, preferences: Tensor) -> Tensor:
        """Return d·μ / ‖d‖, `[learners, axes]`, where d = w₊ − w₋ and μ is `[axes, neurons]`.

        It is the smallest change of the mean response that flips the choice: at best √neurons.
        """
        difference = self.weight[:, :, 0] - self.weight[:, :, 1]
        return (nn.functional.normalize(difference, dim=2) * preferences).sum(dim=2)


@dataclass(frozen=True)
class Learning:
    """What `learn_readout` recorded."""

    readout: Readout  #: with its weights after the last trial
    correct: Tensor  #: whether the choice was rewarded, bool `[learners, trials]`
    optimal_correct: Tensor  #: the same for the optimal readout on the same trials
    robustness: Tensor  #: `Readout.robustness` at the end, averaged over axes, `[learners]`
    relevant_update: Tensor  #: mean over trials of |Δw·μ| for the cued axis, `[learners]`
    irrelevant_update: Tensor  #: the same for the other axis; zero for `TwoPools`

    @property
    def curve(self) -> Tensor:
        """Accuracy on each trial, averaged over learners, `[trials]`."""
        return self.correct.double().mean(dim=0)


def learn_readout(
    population: TwoPools | CuedPools,
    *,
    n_runs: int = 1000,
    n_trials: int = 100,
    learning_rate: float = 1e-4,
    initial_sd: float | None = None,
    inverse_temperature: float | None = None,
    seed: int | None = None,
) -> Learning:
    """Train `n_runs` readouts of `population` at once, each on its own `n_trials` trials.

    `initial_sd` and `inverse_temperature` default to those of the population's task; `Readout`
    describes them.

    Returns:
        The `Learning` of every learner.

    Example:
        >>> from rp_torch.studies.noise_correlations import TwoPools, learn_readout
        >>> learn_readout(TwoPools(0.2), n_runs=10, n_trials=20, seed=0).correct.shape
        torch.Size([10, 20])
    """
    check_count("n_trials", n_trials)
    generator = make_generator(seed)
    preferences = population.preferences
    n_axes, n_neurons = preferences.shape
    if initial_sd is None:
        initial_sd = population.initial_sd
    if inverse_temperature is None:
        inverse_temperature = population.inverse_temperature
    readout = Readout(
        n_neurons,
        n_axes=n_axes,
        n_runs=n_runs,
        initial_sd=initial_sd,
        inverse_temperature=inverse_temperature,
        learning_rate=learning_rate,
        seed=generator,
    )

    learners = torch.arange(n_runs)
    correct = torch.empty(n_runs, n_trials, dtype=torch.bool)
    optimal_correct = torch.empty_like(correct)
    relevant, irrelevant = torch.zeros(n_runs), torch.zeros(n_runs)
    for t in range(n_trials):
        trial = population.sample(n_runs, seed=generator)
        choice = readout.choose(trial.activity, trial.cue, seed=generator)
        correct[:, t] = choice == trial.answer
        update = readout.reinforce(trial.activity, trial.cue, choice, correct[:, t])

        evidence = (trial.activity @ preferences.T)[learners, trial.cue]
        optimal_correct[:, t] = evidence.sign() == trial.answer
        along_axes = (update @ preferences.T).abs()
        along_cued = along_axes[learners, trial.cue]
        relevant += along_cued
        irrelevant += along_axes.sum(dim=1) - along_cued

    robustness = readout.robustness(preferences).mean(dim=1)
    return Learning(
        readout, correct, optimal_correct, robustness, relevant / n_trials, irrelevant / n_trials
    )
