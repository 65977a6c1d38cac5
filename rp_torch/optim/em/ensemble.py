"""Fitting a `Mixture`: pilot runs find a recipe on held-out data, and every member follows it."""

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
from rp_torch.data import folds as cross_validation
from rp_torch.data.folds import (
    MIN_PATTERNS,
    N_SPLITS,
    count_trials,
    splits_needed,
)
from rp_torch.kernels.mixture import Spikes, log_sums, make_table
from rp_torch.kernels.runtime import in_parallel
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.em.member import Folds, Member
from rp_torch.optim.em.tuning import Pilot, beats, climb
from rp_torch.optim.ranks import Ranks

T = TypeVar("T")

TEAM = 4  # members that train side by side
_TEMPERATURES = (1.0, 1.6, 2.5, 4.0, 6.3, 10.0, 16.0)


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


def mixture_folds(raster: Raster, seed: int) -> np.ndarray:
    """Each pattern's fold, `[patterns]`. Split s holds out folds s, s + 5.

    There are twice as many as there are splits, or one for each trial where there are 5 to 9.
    """
    n_trials = count_trials(raster)
    n_folds = n_trials if N_SPLITS <= n_trials < 2 * N_SPLITS else 2 * N_SPLITS
    return cross_validation.Folds(raster, n_folds, seed).of


class MixtureFit:
    """Pilots at rising temperatures, for as long as that pays; then the members, on all the data.

    A pilot trains a few members with a fifth of the patterns held out. After each epoch it moves
    the shrinkage to where their average predicts that fifth best, and it stops when the prediction
    no longer improves. Members in training follow from the seed and the pilots' records, so a
    checkpoint holds only those, and a resumed fit replays the epochs of the current team.
    A fit starts afresh, and several ranks all do the same work.

    Attributes:
        held_out: the best pilot's log p of the patterns that it held out, and NaN for the others,
            `[patterns]`. A checkpoint does not keep it.
    """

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
        self.validated = len(raster) >= MIN_PATTERNS
        self.held_out = np.full(len(raster), np.nan)
        if self.validated:
            pilot = Pilot(self.temperatures[0], [shrinkage or 10.0])
        else:  # a cautious recipe of one epoch
            pilot = Pilot(self.temperatures[0], [shrinkage or 30.0] * 2, [0.0], finished=True)
        self.load_state_dict({"seed": seed, "iteration": 0, "pilots": [asdict(pilot)]})

    @property
    def done(self) -> bool:
        return self.iteration >= min(self.planned, self.max_iterations)

    @property
    def tuned(self) -> bool:
        """Whether the pilots have ended. The state then serves any number of members."""
        return self.pilots[-1].finished

    @property
    def planned(self) -> int:
        n_teams = math.ceil(self.n_members / TEAM)
        if self.tuned:
            return self._pilot_steps + n_teams * self.recipe.n_epochs
        return self._pilot_steps + (1 + n_teams) * max(len(self.pilots[-1].scores), 10)

    def step(self) -> Metrics:
        metrics = self._member_epoch() if self.tuned else self._pilot_epoch()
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
        if converged := self.iteration >= self.planned:
            best = self.recipe
            why = (
                "as held-out patterns chose" if self.validated else "with too few patterns to tune"
            )
            message = (
                f"The mixture was fitted at temperature {best.temperature:g} and shrinkage "
                f"{best.shrinkages[best.n_epochs]:.3g} up to epoch {best.n_epochs}, {why}."
            )
        else:
            message = (
                f"The mixture's fit stopped after {self.iteration:,} of about {self.planned:,} "
                "steps. Raise max_iterations, or give it more time."
            )
        rms = float(np.sqrt(np.mean(errors**2)))
        return FitReport(converged, self.iteration, rms, float(errors.max()), message=message)

    def state_dict(self) -> State:
        pilots = [asdict(pilot) for pilot in self.pilots]
        return {"seed": self.seed, "iteration": self.iteration, "pilots": pilots}

    def load_state_dict(self, state: State) -> None:
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.pilots = [Pilot(**copy.deepcopy(pilot)) for pilot in state["pilots"]]
        self.team: list[Member] = []
        for cached in ("_fold_of", "_folds"):
            self.__dict__.pop(cached, None)

    @property
    def recipe(self) -> Pilot:
        """The best pilot so far."""
        return max(self.pilots, key=lambda pilot: max(pilot.scores, default=-math.inf))

    @property
    def _pilot_steps(self) -> int:
        return sum(len(pilot.scores) for pilot in self.pilots) if self.validated else 0

    @functools.cached_property
    def _fold_of(self) -> np.ndarray:
        return mixture_folds(self.raster, self.seed)

    @functools.cached_property
    def _folds(self) -> list[Spikes]:
        fold_of = self._fold_of
        return [Spikes.of(self.raster.patterns.numpy()[fold_of == k]) for k in np.unique(fold_of)]

    def _pilot_epoch(self) -> Metrics:
        pilot, size = self.pilots[-1], min(TEAM, self.n_members)
        splits = [split for split in range(splits_needed(len(self.raster))) for _ in range(size)]
        self._train(pilot, len(pilot.scores), splits, first=0)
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

        shrinkage = self.shrinkage or climb(score, pilot.shrinkages[-1])
        if all(score(shrinkage) > earlier for p in self.pilots for earlier in p.scores):
            fold_of, values = self._fold_of, log_probs(shrinkage) - math.log(size)
            self.held_out[np.lexsort((fold_of, fold_of % N_SPLITS))[: len(values)]] = values
            for slot in range(size):  # the model is usable from the first step on
                self._write(self.team[slot], shrinkage, range(slot, self.n_members, size))
        pilot.shrinkages.append(shrinkage)
        pilot.scores.append(score(shrinkage))

        if pilot.has_stalled(max(self.recipe.scores)):
            pilot.finished, self.team = True, []
            paid = all(beats(max(pilot.scores), max(p.scores)) for p in self.pilots[:-1])
            if paid and len(self.pilots) < len(self.temperatures):
                start = pilot.shrinkages[pilot.n_epochs]
                self.pilots.append(Pilot(self.temperatures[len(self.pilots)], [start]))
        return {"held_out_gain_bits": pilot.scores[-1] / math.log(2), "shrinkage": shrinkage}

    def _independent_score(self, one_of_each_split: list[Member]) -> float:
        log_probs = []
        for split, member in enumerate(one_of_each_split):
            rates = member.folds.baseline
            table = make_table(np.log(rates / (1 - rates)), np.log1p(-rates).sum(0))
            log_probs += [log_sums(fold, table) for fold in self._folds[split::N_SPLITS]]
        return float(np.concatenate(log_probs).mean())

    def _member_epoch(self) -> Metrics:
        recipe = self.recipe
        n_teams, epoch = divmod(self.iteration - self._pilot_steps, recipe.n_epochs)
        slots = range(self.n_members)[n_teams * TEAM :][:TEAM]
        self._train(recipe, epoch, [None] * len(slots), first=slots[0])
        if epoch + 1 == recipe.n_epochs:
            for slot, member in zip(slots, self.team, strict=True):
                self._write(member, recipe.shrinkages[epoch + 1], [slot])
            self.team = []
        return {"shrinkage": recipe.shrinkages[epoch]}

    def _train(self, recipe: Pilot, epoch: int, splits: Sequence[int | None], first: int) -> None:
        """Take the team through `epoch`. It has a member for each of the `splits` to hold out."""
        shrinkages = recipe.shrinkages[epoch if self.team else 0 : epoch + 1]
        folds = self._folds

        def train(index: int) -> Member:
            if self.team:
                member = self.team[index]
            else:
                kept = [fold for k, fold in enumerate(folds) if k % N_SPLITS != splits[index]]
                rng = np.random.default_rng([self.seed, 1, first + index])
                member = Member(Folds.of(kept, self.model.n_neurons), self.n_components, rng)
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
