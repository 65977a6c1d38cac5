"""Choosing the prior's strength by cross-validation, without a fit for each fold.

Near a fitted readout the log-likelihood is quadratic, with the curvature H: the number of patterns
times the features' covariance in the model. Let δ be the readout less the prior's centre, and P the
prior's precision. Another precision P′ then moves the readout by

    Δ = −(H + P′)⁻¹ (P′ − P) δ

which changes the log-likelihood of the training data by Δ · (P δ + P′ (δ + Δ)) / 2. Held-out data
score lower than that by tr[(H + P′)⁻¹ V], where V is the covariance of the features' counts between
recordings (Stone, J R Stat Soc B 1977). The scatter of the counts between folds estimates V, with
whatever correlation in time the recording has.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch

from rp_torch.contract import read_readout
from rp_torch.data.folds import Folds
from rp_torch.kernels.bits import LANES
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.likelihood.newton import ExactAscent
from rp_torch.optim.likelihood.preconditioner import Curvature, Solve
from rp_torch.optim.likelihood.stochastic import SampledAscent
from rp_torch.optim.search import GridSearch, best_of

_FACTORS = [2.5**power for power in range(-3, 4)]  # on the strengths of the last fit
_N_FOLDS = 8  # with Δ, that makes 63 systems of equations, and the kernels solve 64 at once
_SAMPLES = (8192, 40_000)  # the fewest and most patterns from which H is estimated
_MOST_STEPS, _TOLERANCE = 60, 0.03  # of conjugate gradients
_LEAST_GAIN = 2.0  # nats over all patterns
_WEAKEST = 0.1  # a weaker prior no longer keeps the weight of a feature that is never on in bounds
_OUTCOMES = {
    "chosen": "Cross-validation chose {}.",
    "kept": "Cross-validation found nothing clearly better than {}.",
    "failed": "Cross-validation prefers {}, but a fit with that did not converge in the steps it "
    "had. To use it, set l2 and raise max_iterations.",
}

Ascent = ExactAscent | SampledAscent


@dataclasses.dataclass
class _Progress:
    l2: dict[str, float]
    limit: int  # on the steps of the present fit
    validations_left: int = 2  # the second follows only a choice at the edge of the grid
    earlier_steps: int = 0
    earlier: State | None = None  # the readout and report of the last fit that converged
    outcome: str = ""  # a key of `_OUTCOMES`, once there has been a validation


class Effect(NamedTuple):
    """What a fit with another prior would change."""

    gain: float  # in held-out log-likelihood, in nats over as many patterns as the fit has
    shift: float  # the norm of the change in the weights concerned, relative to their own


def prior_effects(fit: Ascent, kinds: list[str]) -> dict[float, Effect]:
    """The effect of each factor on the strength of `kinds`, for a fit that has converged.

    There are none if the patterns overlap too much to be divided into folds.
    """
    objective, raster, rng = fit.objective, fit.raster, np.random.default_rng(0)
    model, (precision, centre) = objective.model, objective.prior
    groups, offset = model.feature_groups(), read_readout(model) - centre
    varied = precision * np.repeat([g.kind in kinds for g in groups], [g.size for g in groups])
    changes = varied[:, None] * (np.array(_FACTORS) - 1)  # P′ − P, [features, factors]

    folds = Folds(raster, _N_FOLDS)
    masks = (folds.of == np.arange(_N_FOLDS)[:, None]) & folds.apart()
    if not masks.any(1).all():
        return {}
    counts = np.stack([objective.backend.feature_counts(raster.patterns[m]) for m in masks], 1)
    shares = masks.sum(1) / masks.sum()
    scatter = counts - counts.sum(1, keepdims=True) * shares
    scatter *= np.sqrt(len(raster) / masks.sum() / (1 - (shares**2).sum()))  # V = scatter scatterᵀ

    sample = fit.draw(int(np.clip(max(len(raster), 8 * len(offset)), *_SAMPLES)), rng)
    means = np.clip(objective.means + precision * offset / len(raster), 0, 1)  # in the model
    variance = len(raster) * means * (1 - means)
    sides = np.empty((*changes.shape, 1 + _N_FOLDS))
    sides[..., 0], sides[..., 1:] = -changes * offset[:, None], scatter[:, None]
    sides *= objective.free[:, None, None]
    with one_blas_thread():
        correlate = Curvature(sample, objective, rng).correlation()
        solved = _solve(correlate, variance, precision[:, None] + changes, sides)
    shift = solved[..., 0]
    pulls = (precision * offset)[:, None] + (precision[:, None] + changes) * (
        offset[:, None] + shift
    )
    scores = (shift * pulls).sum(0) / 2 - (sides * solved)[..., 1:].sum((0, 2))
    gains = scores - scores[_FACTORS.index(1)]
    shifts = np.linalg.norm(shift[varied > 0], axis=0) / (np.linalg.norm(offset[varied > 0]) or 1)
    return dict(zip(_FACTORS, map(Effect, gains.tolist(), shifts.tolist()), strict=True))


def _solve(
    correlate: Solve, variance: np.ndarray, precisions: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """(H + P′)⁻¹ `sides [features, factors, vectors]`, by conjugate gradients on all at once."""
    width, shape = sides[0].size, (len(sides), LANES)
    ridge, residual = np.ones(shape, np.float32), np.zeros(shape, np.float32)
    ridge[:, :width] = np.repeat(precisions, sides.shape[2], axis=1)
    residual[:, :width] = sides.reshape(-1, width)
    sd = np.sqrt(variance, dtype=np.float32)[:, None]
    diagonal = sd**2 + ridge + 1e-6

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", a, b) + 1e-30

    solution, direction = np.zeros_like(residual), residual / diagonal
    first = size = dot(residual, direction)
    for _ in range(_MOST_STEPS):
        image = sd * correlate(sd * direction) + ridge * direction
        length = size / dot(direction, image)
        solution += length * direction
        residual -= length * image
        before, size = size, dot(residual, scaled := residual / diagonal)
        if size.sum() < _TOLERANCE**2 * first.sum():
            break
        direction = scaled + size / before * direction
    return solution[:, :width].reshape(sides.shape).astype(float)


class ValidatedFit:
    """A fit with the default prior, and then another where cross-validation prefers another prior.

    If the later fit does not converge in about twice the steps, the earlier one is kept.

    Args:
        start: makes a fit from the strengths and a limit on its steps, at the present readout.
        kinds: the kinds of feature whose strengths are chosen. One factor scales them all.
    """

    def __init__(
        self,
        start: Callable[[Mapping[str, float], int], Ascent],
        l2: dict[str, float],
        kinds: list[str],
        max_iterations: int,
    ) -> None:
        self.start, self.kinds, self.max_iterations = start, kinds, max_iterations
        self.progress = _Progress(l2, max_iterations)
        self.fit = start(l2, max_iterations)

    def keep_prior(self) -> None:
        """Leave the strengths as they are."""
        self.progress.validations_left = 0

    @property
    def iteration(self) -> int:
        return self.progress.earlier_steps + self.fit.iteration

    @property
    def done(self) -> bool:
        return self.fit.done

    @property
    def planned(self) -> int:
        return self.progress.earlier_steps + self.fit.planned

    def step(self) -> Metrics:
        metrics, progress = self.fit.step(), self.progress
        if self.fit.done and (progress.validations_left or progress.earlier):
            report = self.fit.report()
            if not report.converged and progress.earlier:
                self.fit.objective.write(progress.earlier["readout"].numpy())
                progress.outcome = "failed"
            elif report.converged and progress.validations_left:
                self._validate(report)
        return metrics

    def report(self) -> FitReport:
        progress = self.progress
        if progress.outcome == "failed" and progress.earlier:
            report = FitReport(**progress.earlier["report"])
        else:
            report = self.fit.report()
        message = report.message
        if report.converged and progress.outcome:
            wanted = " and ".join(f"{progress.l2[kind]:.3g} on {kind}" for kind in self.kinds)
            message += " " + _OUTCOMES[progress.outcome].format(wanted)
        return dataclasses.replace(report, iterations=self.iteration, message=message)

    def _validate(self, report: FitReport) -> None:
        progress, raster = self.progress, self.fit.raster
        if not (effects := prior_effects(self.fit, self.kinds)):
            return
        weakest = min(progress.l2[kind] for kind in self.kinds)
        grid = [factor for factor in _FACTORS if factor >= min(_WEAKEST / weakest, 1)]
        factor = best_of(GridSearch(grid, 1.0).run(lambda factor: effects[factor].gain))
        gain, shift = effects[factor]
        # Newton's method needs only a few more steps. A sampled fit takes as long again, so the
        # change must show in the weights or in the likelihood of a pattern.
        shows = isinstance(self.fit, ExactAscent) or shift >= 0.1 or gain >= 0.002 * len(raster)
        if not (gain >= _LEAST_GAIN and shows):
            progress.outcome = progress.outcome or "kept"
            return
        progress.outcome = "chosen"
        progress.l2 = progress.l2 | {kind: factor * progress.l2[kind] for kind in self.kinds}
        readout = torch.tensor(read_readout(self.fit.model), device="cpu")
        progress.earlier = {"readout": readout, "report": dataclasses.asdict(report)}
        left = self.max_iterations - self.iteration
        if left < self.fit.iteration:
            progress.outcome = "failed"
            return
        at_edge = factor in (_FACTORS[0], _FACTORS[-1])
        progress.validations_left = progress.validations_left - 1 if at_edge else 0
        progress.earlier_steps, progress.limit = self.iteration, min(left, 2 * self.iteration + 50)
        self.fit = self.start(progress.l2, progress.limit)

    def state_dict(self) -> State:
        return self.fit.state_dict() | {"validation": dataclasses.asdict(self.progress)}

    def load_state_dict(self, state: State) -> None:
        if "validation" in state:
            self.progress = _Progress(**state["validation"])
        else:  # an older checkpoint, whose fit ends with the default prior
            self.keep_prior()
        if self.progress.earlier_steps:
            self.fit = self.start(self.progress.l2, self.progress.limit)
        self.fit.load_state_dict(state)
