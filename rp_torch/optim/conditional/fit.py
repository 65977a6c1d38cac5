"""The fit of a conditional model: its linear terms exactly, and then the rest by Adam."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch

from rp_torch.checks import check_count, check_positive, warn
from rp_torch.data import Raster
from rp_torch.data.folds import Folds
from rp_torch.errors import ArgumentError
from rp_torch.models.binwise import Binwise
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives import Tuning
from rp_torch.models.drives.base import Context
from rp_torch.models.parts import observation_of
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.conditional.adam import AdamFit, backend_of, seeded
from rp_torch.optim.conditional.energy import (
    EnergyPrior,
    ProjectionSearch,
    expected_patterns,
    kinds_of,
)
from rp_torch.optim.conditional.linear import LinearFit
from rp_torch.optim.conditional.resolution import choose_basis
from rp_torch.optim.likelihood.prior import L2
from rp_torch.optim.ranks import Ranks

FEWEST_PATTERNS = 20
_LONG = 30_000  # patterns, from which a smaller share of them is held out
_JUDGED = 2**19  # logits on which the report compares the rates
_WEAKEST = 1e-3  # penalty of a drive, which keeps finite the weights that no data constrains


@dataclass(frozen=True, kw_only=True)
class ConditionalOptions:
    """The options of `rp.fit` for an `rp.Conditional`.

    Attributes:
        l2: the strength of the penalties on the drives and on the energy. It is one number, or
            one for each of some names: `"coupling"`, a tuning's covariate, a kind of the energy's
            features, or `"energy"` for one that is not a readout of 0/1 features. By default a
            drive's is chosen on held-out bins, and the energy's is that of its kind of feature.
        lr, batch_size: Adam's, for a hidden layer, a network or an energy.
        max_iterations: the steps after which to give up. A step is about one pass over the data.
    """

    l2: L2 = None
    lr: float = 0.003
    batch_size: int = 512
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        l2 = {} if self.l2 is None else self.l2
        for value in l2.values() if isinstance(l2, Mapping) else [l2]:
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= value < math.inf:
                raise ArgumentError(f"Expected l2 to be a number from 0 up, got {value!r}.", "l2")
        check_positive("lr", self.lr)
        check_count("batch_size", self.batch_size)
        check_count("max_iterations", self.max_iterations)


def hold_out(raster: Raster, seed: int, reach: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the bins to fit and to hold out: whole trials or blocks, which share no time."""
    if len(raster) < FEWEST_PATTERNS:
        raise ValueError(
            f"{len(raster)} patterns are too few to fit and validate a conditional model. It "
            f"needs at least {FEWEST_PATTERNS}, and thousands to be of use."
        )
    return Folds(raster, 5 if len(raster) < _LONG else 10, seed, reach=reach).split()


class ConditionalFit:
    """Trains a `Conditional` in place. Its History and Tuning drives start from zero."""

    def __init__(
        self,
        model: Conditional,
        raster: Raster,
        options: ConditionalOptions,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.fitted, self.held_out = hold_out(raster, seed, max(d.reach for d in model.drives))
        if any(drive.looks_back for drive in model.drives):
            raster.check_past()
        self.model, self.raster, self.options = model, raster, options
        self.seed, self.ranks, self.iteration = seed, ranks, 0
        self.context = context = Context.of(raster, (), observation_of(model))
        for name in model.covariates:
            context.covariate(name)  # before anything of the model is cleared
        if not any(p.requires_grad for p in model.parameters()):
            raise ValueError("Every parameter is frozen. Call model.requires_grad_(True).")
        # Only the drives in which nothing is frozen start afresh.
        self.fresh = [
            d for d in model.drives if {p.requires_grad for p in d.parameters()} == {True}
        ]
        with seeded(np.random.default_rng([seed, 2])):
            for drive in self.fresh:
                drive.reset(context)
                if isinstance(drive, Tuning):
                    choose_basis(drive, raster, context.observation)
        for drive in model.drives:
            drive.check(context)
            if (lag := max(drive.covariate_lags, key=abs)) and abs(lag) > context.depth.max():
                warn(f"The lag {lag} is longer than every trial or segment. Leave it out.", "lags")
        next(context.stream(model.drives, np.arange(2)))  # a network of the wrong shape fails here

        self.adapts = model.model is not None and ProjectionSearch.applies(model.model)
        self._plan()
        model.calibrations = {}
        if self.linear is not None:
            for drive in self.fresh:
                if drive.bias is not None:
                    drive.bias.detach().zero_()
            self.linear.clear()

    def _plan(self) -> None:
        """Make the stages for the model in its present shape, without changing it."""
        model, options, energy = self.model, self.options, self.model.model
        masks, seed, ranks = (self.fitted, self.held_out), self.seed, self.ranks
        terms = [term for drive in self.fresh for term in drive.terms(self.context)]
        biases = [drive.bias for drive in self.fresh if drive.bias is not None]
        is_linear = energy is None and len(self.fresh) == len(model.drives)
        is_linear &= set(model.parameters()) <= {*biases, *(term.parameter for term in terms)}
        names = [term.name for term in terms if not term.is_pooled]
        drives_l2, energy_l2 = _divide(
            options.l2, names, [] if energy is None else kinds_of(energy)
        )

        self.search: ProjectionSearch | None = None
        self.linear: LinearFit | None = None
        self.prior: EnergyPrior | None = None
        self.adam: AdamFit | None = None
        if energy is not None and self.adapts:
            self.search = ProjectionSearch(energy, self.raster[self.fitted], energy_l2, seed, ranks)
            energy_l2 = self.search.growth.l2
        if energy is not None and any(p.requires_grad for p in energy.parameters()):
            self.prior = EnergyPrior(energy, self.raster, energy_l2)
        if biases:
            final = self.fitted | is_linear  # Adam stops by the held-out bins, so needs them unseen
            self.linear = LinearFit(self.context, biases[0], terms, *masks, final, drives_l2, ranks)
        if not is_linear:
            settings = *masks, options.lr, options.batch_size, seed, ranks
            self.adam = AdamFit(model, self.context, self.linear, self.prior, *settings)
        self.stages = [s for s in (self.search, self.linear, self.adam) if s is not None]

    @property
    def done(self) -> bool:
        return self.stages[-1].done or self.iteration >= self.options.max_iterations

    @property
    def is_usable(self) -> bool:
        """Whether the model could be scored as it stands, should time run out."""
        return all(stage.done for stage in self.stages if stage is not self.adam)

    @property
    def is_settled(self) -> bool:
        """Whether little is left to gain."""
        return self.stages[-1].done or (self.adam is not None and self.adam.progress.plateaus > 0)

    @property
    def planned(self) -> int:
        return self.iteration + (0 if self.done else sum(s.remaining for s in self.stages))

    @torch.no_grad()
    def adopt(self, other: "ConditionalFit") -> None:
        """Skip the linear stage by taking it from a finished GLM, if that has the same terms."""
        if self.linear is None or other.linear is None:
            return
        if [t.size for t in self.linear.terms] == [t.size for t in other.linear.terms]:
            self.linear.load_state_dict(other.linear.state_dict())
            self.linear.bias.copy_(other.linear.bias)
            for ours, theirs in zip(self.linear.terms, other.linear.terms, strict=True):
                ours.parameter.copy_(theirs.parameter)

    def step(self) -> Metrics:
        self.iteration += 1
        return next(stage for stage in self.stages if not stage.done).step()

    def report(self) -> FitReport:
        converged = self.stages[-1].done and (not self.linear or self.linear.progress.converged)
        if not converged:
            message = (
                f"The fit was still improving after {self.iteration:,} steps. Raise "
                "max_iterations, or give a stronger l2."
            )
        elif self.adam is not None:
            message = f"Stopped after {self.iteration:,} steps, when held-out bins gained no more."
        else:
            message = f"Reached the penalized maximum likelihood in {self.iteration:,} steps."
        penalties = self.prior.strengths if self.prior else {}
        penalties = (self.linear.strengths if self.linear else {}) | penalties
        if penalties:
            chosen = ", ".join(f"{name} {value:.3g}" for name, value in penalties.items())
            message += f" Penalties: {chosen}."
        for drive in self.fresh:
            if isinstance(drive, Tuning):
                sizes = " × ".join(f"{axis.size:,}" for axis in drive.axes)
                basis = [f"{sizes} splines"] * bool(sizes)
                if drive.categories is not None:
                    basis.append(f"{len(drive.categories):,} categories")
                message += f" The tuning to {drive.covariate!r} has {' for each of '.join(basis)}."
        errors = self._rate_errors()
        rms, largest = math.sqrt(np.square(errors).mean()), float(errors.max())
        return FitReport(
            converged, self.iteration, rms, largest, message=message, penalties=penalties
        )

    def state_dict(self) -> State:
        return {
            "iteration": self.iteration,
            "search": self.search and self.search.state_dict(),
            "stages": [stage.state_dict() for stage in (self.linear, self.adam) if stage],
        }

    def load_state_dict(self, state: State) -> None:
        self._plan()  # the model's stored tuning may have another basis than this fit chose
        self.iteration = state["iteration"]
        if self.search is not None:
            self.search.load_state_dict(state.get("search"))
        stages = [stage for stage in (self.linear, self.adam) if stage]
        for stage, its in zip(stages, state["stages"], strict=True):
            stage.load_state_dict(its)

    def _rate_errors(self) -> np.ndarray:
        """The gap between each neuron's spike count and the model's in some bins, in SDs."""
        patterns, rng = self.context.patterns, np.random.default_rng([self.seed, 3])
        rows = np.sort(rng.permutation(len(patterns))[: max(_JUDGED // patterns.shape[1], 1024)])
        gap, variance = np.zeros((2, patterns.shape[1]))
        for batch, logits in self.context.stream(self.model.drives, rows):
            x, observation = torch.from_numpy(patterns[batch]), self.context.observation
            log_odds = observation.log_odds(logits)
            active = expected_patterns(backend_of(self.model), x, log_odds, 8, rng)
            expected = observation.mean(logits, active).cpu().double().numpy()
            misses = expected - self.context.observed[batch]
            gap, variance = gap + misses.sum(0), variance + np.square(misses).sum(0)
        return np.abs(gap) / np.sqrt(variance + 1)


def _divide(l2: L2, terms: list[str], kinds: list[str]) -> tuple[dict[str, float], L2]:
    """The strengths that `l2` gives to the drives' terms, and what it says of the energy."""
    if not isinstance(l2, Mapping):
        return {} if l2 is None else dict.fromkeys(terms, max(l2, _WEAKEST)), l2
    if unknown := [name for name in l2 if name not in terms + kinds]:
        names = ", ".join(dict.fromkeys(terms + kinds)) or "terms, of which it has none"
        raise ArgumentError(f"Expected l2 for this model's {names}; got {unknown[0]!r}.", "l2")
    return (
        {name: max(value, _WEAKEST) for name, value in l2.items() if name in terms},
        {name: value for name, value in l2.items() if name in kinds},
    )


def validate(model: Conditional, raster: Raster) -> Metrics:
    """The bits per pattern of the validation data; with an energy, of its first 2,048 bins."""
    log_probs = Binwise(model, raster if model.model is None else raster[:2048]).scores().log_probs
    return {"val_bits": float(log_probs.mean()) / math.log(2)}
