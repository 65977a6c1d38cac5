"""The fit of a conditional model: its linear terms exactly, and then the rest by Adam."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from rp_torch.checks import check_count, check_positive
from rp_torch.data import Raster
from rp_torch.data.folds import Folds
from rp_torch.models.binwise import Binwise
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives.base import Context
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.conditional.adam import AdamFit, backend_of, model_side, seeded
from rp_torch.optim.conditional.linear import LinearFit
from rp_torch.optim.ranks import Ranks

FEWEST_PATTERNS = 20
_LONG = 30_000  # patterns, from which a smaller share of them is held out
_JUDGED = 2**19  # logits on which the report compares the rates


@dataclass(frozen=True, kw_only=True)
class ConditionalOptions:
    """The options of `rp.fit` for an `rp.Conditional`.

    Attributes:
        l2: the strength of the penalty on couplings and on the roughness of tuning. By default
            each is chosen on held-out runs.
        lr, batch_size: Adam's, for a hidden layer, a network or an energy.
        max_iterations: the steps after which to give up. A step is about one pass over the data.
    """

    l2: float | None = None
    lr: float = 0.003
    batch_size: int = 512
    max_iterations: int = 5000

    def __post_init__(self) -> None:
        if self.l2 is not None:
            check_positive("l2", self.l2)
        check_positive("lr", self.lr)
        check_count("batch_size", self.batch_size)
        check_count("max_iterations", self.max_iterations)


def hold_out(raster: Raster, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the bins to fit and to hold out: whole trials or blocks, which share no time."""
    if len(raster) < FEWEST_PATTERNS:
        raise ValueError(
            f"{len(raster)} patterns are too few to fit and validate a conditional model. It "
            f"needs at least {FEWEST_PATTERNS}, and thousands to be of use."
        )
    return Folds(raster, 5 if len(raster) < _LONG else 10, seed).split()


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
        fitted, held_out = hold_out(raster, seed)
        if any(drive.looks_back for drive in model.drives):
            raster.check_past()
        self.model, self.options, self.seed, self.iteration = model, options, seed, 0
        self.context = context = Context.of(raster)
        for name in model.covariates:
            context.covariate(name)  # before anything of the model is cleared
        learning = [d for d in model.drives if any(p.requires_grad for p in d.parameters())]
        whole = [d for d in learning if all(p.requires_grad for p in d.parameters())]
        with seeded(np.random.default_rng([seed, 2])):
            for drive in whole:
                drive.reset(context)
        for drive in model.drives:
            drive.check(context)
        next(context.stream(model.drives, np.arange(2)))  # a network of the wrong shape fails here

        terms = [term for drive in whole for term in drive.terms(context)]
        biases = [drive.bias for drive in whole if drive.bias is not None]
        linear = {*biases, *(term.parameter for term in terms)}
        if not (free := [p for p in model.parameters() if p.requires_grad]):
            raise ValueError("Every parameter is frozen. Call model.requires_grad_(True).")
        is_linear = all(p in linear for p in free) and model.model is None
        is_linear &= len(whole) == len(model.drives)
        self.linear: LinearFit | None = None
        self.adam: AdamFit | None = None
        model.calibrations = {}
        if biases:
            for bias in biases:
                bias.detach().zero_()
            final = fitted | is_linear
            self.linear = LinearFit(
                context, biases[0], terms, fitted, held_out, final, options.l2, ranks
            )
        if not is_linear:
            arguments = options.lr, options.batch_size, seed, ranks
            self.adam = AdamFit(model, context, self.linear, fitted, held_out, *arguments)
        self.raster, self.held_out = raster, held_out
        self.stages = [s for s in (self.linear, self.adam) if s is not None]

    @property
    def done(self) -> bool:
        return self.stages[-1].done or self.iteration >= self.options.max_iterations

    @property
    def is_usable(self) -> bool:
        """Whether the model could be scored as it stands, should time run out."""
        return self.linear is None or self.linear.done

    @property
    def is_settled(self) -> bool:
        """Whether little is left to gain."""
        return self.stages[-1].done or (self.adam is not None and self.adam.progress.plateaus > 0)

    @property
    def planned(self) -> int:
        return self.iteration + (0 if self.done else sum(s.remaining for s in self.stages))

    @torch.no_grad()
    def adopt(self, other: "ConditionalFit") -> None:
        """Skip the linear stage by taking it from a finished GLM with the same terms."""
        if self.linear is not None and other.linear is not None:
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
            message = f"Stopped after {self.iteration:,} steps, when held-out runs gained no more."
        else:
            message = f"Reached the penalized maximum likelihood in {self.iteration:,} steps."
        if converged and self.linear and (strengths := self.linear.strengths):
            chosen = ", ".join(f"{name} {value:.3g}" for name, value in strengths.items())
            message += f" Penalties: {chosen}."
        errors = self._rate_errors()
        rms = math.sqrt(np.square(errors).mean())
        return FitReport(converged, self.iteration, rms, float(errors.max()), message=message)

    def state_dict(self) -> State:
        return {"iteration": self.iteration, "stages": [s.state_dict() for s in self.stages]}

    def load_state_dict(self, state: State) -> None:
        self.iteration = state["iteration"]
        for stage, its in zip(self.stages, state["stages"], strict=True):
            stage.load_state_dict(its)

    def _rate_errors(self) -> np.ndarray:
        """The gap between each neuron's spike count and the model's in some bins, in SDs."""
        patterns, rng = self.context.patterns, np.random.default_rng([self.seed, 3])
        rows = np.sort(rng.permutation(len(patterns))[: max(_JUDGED // patterns.shape[1], 1024)])
        gap, variance = np.zeros((2, patterns.shape[1]))
        for batch, logits in self.context.stream(self.model.drives, rows):
            x = torch.from_numpy(patterns[batch])
            misses = (
                model_side(backend_of(self.model), x, logits, 8, rng).cpu().double() - x
            ).numpy()
            gap, variance = gap + misses.sum(0), variance + np.square(misses).sum(0)
        return np.abs(gap) / np.sqrt(variance + 1)


def validate(model: Conditional, raster: Raster) -> Metrics:
    """The bits per pattern of the validation data; with an energy, of its first 2,048 bins."""
    log_probs = Binwise(model, raster if model.model is None else raster[:2048]).scores().log_probs
    return {"val_bits": float(log_probs.mean()) / math.log(2)}
