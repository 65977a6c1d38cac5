"""Fitting a `Mixture`: held-out data choose a recipe, and every member follows it."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import TypeVar

import numpy as np
import torch
from scipy.special import expit, logsumexp, softmax
from torch import nn

from rp_torch import backends, contract
from rp_torch.checks import check_count, check_memory, check_positive
from rp_torch.contract import Energy, read_readout
from rp_torch.data import Raster
from rp_torch.data.folds import MIN_PATTERNS, N_SPLITS, Folds, count_trials, splits_needed
from rp_torch.kernels.mixture import Spikes, log_sums, make_table
from rp_torch.kernels.runtime import in_parallel
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.em.member import Member, Training
from rp_torch.optim.em.tuning import Recipe, beats
from rp_torch.optim.likelihood.convergence import Errors
from rp_torch.optim.ranks import Ranks

T = TypeVar("T")

TEAM = 4  # members that train side by side
_TEMPERATURES = (1.0, 1.6, 2.5, 4.0, 6.3, 10.0, 16.0)
_RECIPES = "pilots"  # their key in stored checkpoints


@dataclass(frozen=True, kw_only=True)
class MixtureOptions:
    """Held-out patterns choose the first two unless they are given, and always when to stop.

    Attributes:
        shrinkage: how many patterns' worth of the mean rates each component is given.
        temperature: above 1, patterns are shared more evenly among the components.
        max_iterations: the steps after which to give up. A step is an epoch of up to 4 members.
    """

    shrinkage: float | None = None
    temperature: float | None = None
    max_iterations: int = 10_000

    def __post_init__(self) -> None:
        for name in ("shrinkage", "temperature"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        check_count("max_iterations", self.max_iterations)


def components_of(model: nn.Module) -> contract.Components | None:
    """The components of a mixture, if they and its readout are just what it has to learn."""
    form = backends.select(model, host=True).form if isinstance(model, Energy) else None
    if not isinstance(model, Energy) or not isinstance(form, contract.Components):
        return None
    learned = {id(value) for value in model.parameters() if value.requires_grad}
    return form if learned == {id(form.log_odds), id(model.readout.weight)} else None


def mixture_folds(raster: Raster, seed: int) -> Folds:
    """The folds of a mixture's fit. Split s holds out folds s and s + 5.

    There are twice as many as there are splits, or one for each trial where there are 5 to 9.
    """
    n_trials = count_trials(raster)
    n_folds = n_trials if N_SPLITS <= n_trials < 2 * N_SPLITS else 2 * N_SPLITS
    return Folds(raster, n_folds, seed)


class MixtureFit:
    """Validation fits at rising temperatures, while the score rises; then the members, on all data.

    A validation fit trains a few members with a fifth of the patterns held out, and without the
    patterns that overlap another fold in time. After each epoch it moves the shrinkage to where
    the members' average predicts that fifth best, and it stops when the prediction no longer
    improves. Members in training follow from the seed and the recipes, so a checkpoint holds only
    those, and a resumed fit replays the epochs of the current team. A fit starts afresh, and
    several ranks all do the same work.

    Attributes:
        held_out: the best validation fit's log p of the patterns that it held out, and NaN for the
            others, `[patterns]`. A checkpoint does not keep it.
    """

    validated: bool  # whether there are enough patterns to hold some out

    def __init__(
        self, model: Energy, raster: Raster, options: MixtureOptions, seed: int, ranks: Ranks
    ) -> None:
        components = components_of(model)
        assert components is not None
        self.log_odds, self.n_members = components
        self.n_components = len(self.log_odds) // self.n_members
        check_memory(
            100 * TEAM * splits_needed(len(raster)) * self.n_components * (model.n_neurons + 1),
            f"Fitting {self.n_components:,} components",
            "Lower n_components.",
            "n_components",
        )
        self.model, self.raster, self.max_iterations = model, raster, options.max_iterations
        self.shrinkage = shrinkage = options.shrinkage and float(options.shrinkage)
        self.temperatures = [float(options.temperature)] if options.temperature else _TEMPERATURES
        self._divide(seed)
        self.held_out = np.full(len(raster), np.nan)
        if self.validated:
            recipe = Recipe(self.temperatures[0], [shrinkage or 10.0])
        else:  # a cautious recipe of one epoch
            recipe = Recipe(self.temperatures[0], [shrinkage or 30.0] * 2, [0.0], finished=True)
        self.iteration, self.recipes = 0, [recipe]
        self.team: list[Member] = []

    @property
    def done(self) -> bool:
        return self.iteration >= min(self.planned, self.max_iterations)

    @property
    def tuned(self) -> bool:
        """Whether the validation fits have ended. The state then serves any number of members."""
        return self.recipes[-1].finished

    @property
    def planned(self) -> int:
        n_teams = math.ceil(self.n_members / TEAM)
        if self.tuned:
            return self._tuning_steps + n_teams * self.recipe.n_epochs
        return self._tuning_steps + (1 + n_teams) * max(len(self.recipes[-1].scores), 10)

    def step(self) -> Metrics:
        metrics = self._member_epoch() if self.tuned else self._tuning_epoch()
        self.iteration += 1
        return metrics

    def report(self) -> FitReport:
        """The errors are those of the neurons' mean rates, which shrinkage moves on purpose."""
        size = len(self.raster)
        rates = (self.raster.patterns.numpy().sum(0, dtype=np.int64) + 0.5) / (size + 1)
        modelled = softmax(-read_readout(self.model)) @ expit(
            self.log_odds.detach().cpu().double().numpy()
        )
        errors = np.abs(modelled - rates) / np.sqrt(rates * (1 - rates) / size)
        best = self.recipe
        shrinkage = best.shrinkages[best.n_epochs if best.scores else 0]
        if converged := self.iteration >= self.planned:
            why = (
                "as held-out patterns chose" if self.validated else "with too few patterns to tune"
            )
            message = (
                f"The mixture was fitted at temperature {best.temperature:g} and shrinkage "
                f"{shrinkage:.3g} up to epoch {best.n_epochs}, {why}."
            )
        else:
            message = (
                f"The mixture's fit stopped after {self.iteration:,} of about {self.planned:,} "
                "steps. Raise max_iterations, or give it more time."
            )
        return FitReport(
            converged,
            self.iteration,
            *Errors.of(errors),
            message=message,
            penalties={"shrinkage": shrinkage},
        )

    def state_dict(self) -> State:
        recipes = [asdict(recipe) for recipe in self.recipes]
        return {"seed": self.seed, "iteration": self.iteration, _RECIPES: recipes}

    def load_state_dict(self, state: State) -> None:
        if state["seed"] != self.seed:
            self._divide(state["seed"])
        self.iteration, self.team = state["iteration"], []
        self.recipes = [Recipe(**copy.deepcopy(recipe)) for recipe in state[_RECIPES]]
        # Only the cautious recipe of a fit that has no validation is stored with this score.
        self.validated = self.recipes[0].scores != [0.0] or not self.recipes[0].finished

    @property
    def recipe(self) -> Recipe:
        """The best recipe so far."""
        return max(self.recipes, key=lambda recipe: max(recipe.scores, default=-math.inf))

    @property
    def _tuning_steps(self) -> int:
        return sum(len(recipe.scores) for recipe in self.recipes) if self.validated else 0

    def _divide(self, seed: int) -> None:
        """Make the folds of all patterns, and of those that validation may use."""
        folds, patterns = mixture_folds(self.raster, seed), self.raster.patterns.numpy()
        apart, numbers = folds.apart(), np.unique(folds.of)
        self.seed, self._whole = seed, [Spikes.of(patterns[folds.of == k]) for k in numbers]
        self.validated = len(patterns) >= MIN_PATTERNS and set(folds.of[apart]) == set(numbers)
        apart |= not self.validated
        self._rows = [np.flatnonzero(apart & (folds.of == k)) for k in numbers]
        self._folds = self._whole if apart.all() else [Spikes.of(patterns[r]) for r in self._rows]

    def _tuning_epoch(self) -> Metrics:
        recipe, size = self.recipes[-1], min(TEAM, self.n_members)
        splits = [split for split in range(splits_needed(len(self.raster))) for _ in range(size)]
        self._train(recipe, len(recipe.scores), splits, first=0)
        independent = self._independent_score(self.team[::size])

        @functools.cache
        def log_probs(shrinkage: float) -> np.ndarray:
            def held_out(index: int) -> np.ndarray:
                log_odds, silent, log_gate = self.team[index].estimate(shrinkage)
                table = make_table(log_odds, silent + log_gate)
                folds = self._folds[splits[index] :: N_SPLITS]
                return np.concatenate([log_sums(fold, table) for fold in folds])

            each = _map(held_out, range(len(splits)))
            sums = [logsumexp(each[k : k + size], 0) for k in range(0, len(each), size)]
            return np.concatenate(sums)

        def score(shrinkage: float) -> float:
            return float(log_probs(shrinkage).mean()) - math.log(size) - independent

        shrinkage = self.shrinkage or recipe.next_shrinkage(score)
        if all(score(shrinkage) > earlier for p in self.recipes for earlier in p.scores):
            rows = [rows for split in splits[::size] for rows in self._rows[split::N_SPLITS]]
            self.held_out[np.concatenate(rows)] = log_probs(shrinkage) - math.log(size)
            for slot in range(size):  # the model is usable from the first step on
                self._write(self.team[slot], shrinkage, range(slot, self.n_members, size))
        recipe.shrinkages.append(shrinkage)
        recipe.scores.append(score(shrinkage))

        if recipe.has_stalled(max(self.recipe.scores)):
            recipe.finished, self.team = True, []
            improved = all(beats(max(recipe.scores), max(p.scores)) for p in self.recipes[:-1])
            if improved and len(self.recipes) < len(self.temperatures):
                start = recipe.shrinkages[recipe.n_epochs]
                self.recipes.append(Recipe(self.temperatures[len(self.recipes)], [start]))
        return {"held_out_gain_bits": recipe.scores[-1] / math.log(2), "shrinkage": shrinkage}

    def _independent_score(self, one_of_each_split: list[Member]) -> float:
        log_probs = []
        for split, member in enumerate(one_of_each_split):
            rates = member.folds.baseline
            table = make_table(np.log(rates / (1 - rates)), np.log1p(-rates).sum(0))
            log_probs += [log_sums(fold, table) for fold in self._folds[split::N_SPLITS]]
        return float(np.concatenate(log_probs).mean())

    def _member_epoch(self) -> Metrics:
        recipe = self.recipe
        n_teams, epoch = divmod(self.iteration - self._tuning_steps, recipe.n_epochs)
        slots = range(self.n_members)[n_teams * TEAM :][:TEAM]
        self._train(recipe, epoch, [None] * len(slots), first=slots[0])
        if epoch + 1 == recipe.n_epochs:
            for slot, member in zip(slots, self.team, strict=True):
                self._write(member, recipe.shrinkages[epoch + 1], [slot])
            self.team = []
        return {"shrinkage": recipe.shrinkages[epoch]}

    def _train(self, recipe: Recipe, epoch: int, splits: Sequence[int | None], first: int) -> None:
        """Take the team through `epoch`. It has a member for each of the `splits` to hold out."""
        shrinkages = recipe.shrinkages[epoch if self.team else 0 : epoch + 1]
        folds = self._whole if self.tuned else self._folds

        def train(index: int) -> Member:
            if self.team:
                member = self.team[index]
            else:
                kept = [fold for k, fold in enumerate(folds) if k % N_SPLITS != splits[index]]
                rng = np.random.default_rng([self.seed, 1, first + index])
                member = Member(Training.of(kept, self.model.n_neurons), self.n_components, rng)
            for shrinkage in shrinkages:
                member.epoch(shrinkage, recipe.temperature)
            return member

        self.team = _map(train, range(len(splits)))

    @torch.no_grad()
    def _write(self, member: Member, shrinkage: float, slots: Sequence[int]) -> None:
        log_odds, _, log_gate = member.estimate(shrinkage)
        for slot in slots:
            rows = slice(slot * member.n_components, (slot + 1) * member.n_components)
            self.log_odds[rows] = torch.from_numpy(log_odds.T).to(self.log_odds)
            self.model.readout.weight[rows] = torch.from_numpy(-log_gate).to(self.log_odds)


def _map(function: Callable[[int], T], indices: range) -> list[T]:
    parts = in_parallel(lambda part: [function(index) for index in indices[part]], len(indices))
    return [result for part in parts for result in part]
