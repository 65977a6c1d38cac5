"""The fit of the drives' linear terms, which is convex: a Bernoulli or Poisson GLM.

It starts with the intercept and each neuron's own past. The other terms then join one at a time,
from zero, each with the strength of penalty that does best on the held-out bins. A large
population is fitted in groups, of which the first chooses the strengths for all.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import nn

from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.models.drives.base import Context
from rp_torch.models.drives.terms import Term
from rp_torch.optim.algorithm import Metrics, State
from rp_torch.optim.conditional.lbfgs import LBFGS, Descent, Prior
from rp_torch.optim.conditional.objective import Objective, blocks_of
from rp_torch.optim.conditional.state import to_arrays, to_tensors
from rp_torch.optim.ranks import Ranks
from rp_torch.optim.search import GridSearch, peak_of

FACTOR = 5.0  # between the strengths that are tried
_LEAST_GAIN = 0.02  # held-out nats for each neuron, below which the search for a strength ends
MOST_STEPS = 200  # of one descent
_TOLERANCE = 2e-6  # nats for each neuron and bin, which a step must gain
_FEWEST_BINS = 5000  # a shorter recording has the tolerance of so many
_ROUGH = 4  # times the tolerance, in every descent but the last
_INTERCEPT = 0.05  # the strength that keeps a silent neuron's intercept finite
_FEWEST_POOLED = 8  # neurons
_GROUP, _WEIGHTS = 192, 2**20  # the most neurons and weights that are fitted together


@dataclass
class _Progress:
    """Where the fit stands."""

    strengths: list[np.ndarray]  # of each term's penalty, [size]
    centres: list[np.ndarray]  # [size]
    group: int = 0
    n_terms: int = 0  # that have joined
    is_last: bool = False  # the group's last descent
    steps: int = 0  # of this descent
    trials: list[list[float]] = field(default_factory=list)  # strength and held-out loss
    converged: bool = True


class LinearFit:
    """Fits `bias` and the terms' parameters in place.

    Args:
        fitted, held_out: masks of the bins with which strengths are tried and scored.
        final: the mask of the bins for the last descent.
        l2: by name, the strengths of the terms for which none is searched.
    """

    def __init__(
        self,
        context: Context,
        bias: nn.Parameter,
        terms: Sequence[Term],
        fitted: np.ndarray,
        held_out: np.ndarray,
        final: np.ndarray,
        l2: Mapping[str, float],
        ranks: Ranks,
    ) -> None:
        self.context, self.bias, self.ranks = context, bias, ranks
        self.terms = sorted(terms, key=lambda term: (not term.is_pooled, term.size))
        self.n_pooled = sum(term.is_pooled for term in terms)
        self.fitted, self.held_out, self.final = fitted, held_out, final
        self.searched = [t for t in self.terms[self.n_pooled :] if t.name not in l2]
        n_bins, n = context.patterns.shape
        width = min(_GROUP, max(32, _WEIGHTS // (1 + sum(term.size for term in terms))))
        n_groups = math.ceil(n / width)
        self.groups = [np.arange(k, n, n_groups) for k in range(n_groups)]
        spikes = context.observed.sum(axis=0, dtype=np.int64)
        self.baseline = context.observation.constant_logits(spikes, n_bins).astype(np.float32)
        strengths = [t.strength if t.is_pooled else l2.get(t.name, t.strength) for t in self.terms]
        self.progress = _Progress(
            [np.full(t.size, s, np.float32) for t, s in zip(self.terms, strengths, strict=True)],
            [np.zeros(term.size, np.float32) for term in self.terms],
            n_terms=self.n_pooled,
        )
        self.solver: LBFGS | None = None

    @torch.no_grad()
    def clear(self) -> None:
        """Put the model where the fit starts: at each neuron's mean rate."""
        self.bias.copy_(torch.from_numpy(self.baseline))
        for term in self.terms:
            term.parameter.zero_()

    @property
    def done(self) -> bool:
        return self.progress.group == len(self.groups)

    @property
    def remaining(self) -> int:
        """About how many steps are left."""
        progress = self.progress
        searching = self._is_searching * 15 * (len(self.terms) - progress.n_terms + 1)
        return searching + 15 * (len(self.groups) - progress.group)

    @property
    def strengths(self) -> dict[str, float]:
        """The strength of each term that is not pooled."""
        pairs = zip(self.terms, self.progress.strengths, strict=True)
        return {term.name: float(strength[0]) for term, strength in pairs if not term.is_pooled}

    def step(self) -> Metrics:
        with one_blas_thread():
            progress = self.progress
            if self.solver is None:
                self._descend(self.baseline[None, self.groups[progress.group]])
            assert self.solver is not None
            self.solver.step()
            progress.steps += 1
            state, n_bins = self.solver.state, self.solver.objective.n_bins
            self._write(state.weights)
            scale = len(self.baseline) / len(state.loss) / math.log(2)
            metrics = {"train_bits": -scale * float(state.loss.sum()) / n_bins}
            tolerance = _TOLERANCE * max(n_bins, _FEWEST_BINS) * (1 if progress.is_last else _ROUGH)
            has_settled = state.gain.mean() < tolerance and state.gain.max() < 10 * tolerance
            if has_settled or progress.steps >= MOST_STEPS:
                if progress.is_last:
                    progress.converged &= bool(has_settled)
                if (loss := self._advance(self.solver)) is not None:
                    metrics["held_out_bits"] = -scale * loss / float(self.held_out.sum())
            return metrics

    def pull(self, term: Term) -> np.ndarray:
        """The gradient of a term's penalty at its present weights, in its parameter's shape."""
        k, parameter = self.terms.index(term), term.parameter
        weights = parameter.detach().float().numpy(force=True).reshape(term.size, -1)
        offsets = term.penalty(weights - self.progress.centres[k][:, None])
        return (self.progress.strengths[k][:, None] * offsets).reshape(parameter.shape)

    def state_dict(self) -> State:
        descent = self.solver and vars(self.solver.state)
        return to_tensors({"progress": vars(self.progress), "descent": descent})

    def load_state_dict(self, state: State) -> None:
        state = to_arrays(state)
        self.progress, self.solver = _Progress(**state["progress"]), None
        if state["descent"] is not None:
            with one_blas_thread():
                self.solver = LBFGS(self._objective(), self._prior(), Descent(**state["descent"]))

    @property
    def _is_searching(self) -> bool:
        return bool(self.searched) and self.progress.group == 0 and not self.progress.is_last

    def _advance(self, solver: LBFGS) -> float | None:
        """Start whatever follows a finished descent. Returns the held-out loss if it took one."""
        progress, weights, loss = self.progress, solver.state.weights, None
        if progress.is_last:
            progress.group, progress.n_terms = progress.group + 1, self.n_pooled
            progress.is_last, self.solver = False, None
            return None
        if progress.n_terms == self.n_pooled:
            if progress.group == 0:
                self._pool(weights)
        elif (term := self.terms[progress.n_terms - 1]) in self.searched:
            loss = float(self._objective(self.held_out)(weights, 0).loss.sum())
            strength = progress.strengths[progress.n_terms - 1]
            progress.trials.append([float(strength[0]), loss])
            grid = term.strength * FACTOR ** np.arange(6, -8, -1)
            # The strengths are kept in single precision, so each is matched to its grid value.
            scores = {grid[np.abs(grid - tried).argmin()]: -its for tried, its in progress.trials}
            search = GridSearch(grid.tolist(), term.strength, _LEAST_GAIN * weights.shape[1])
            following = search.next(scores)
            strength[:] = following or peak_of(scores)
            if following:
                progress.steps, solver.state.reach[:] = 0, 1
                self.solver = LBFGS(solver.objective, self._prior(), solver.state)
                return loss
        progress.trials = []
        if self._is_searching and progress.n_terms < len(self.terms):
            progress.n_terms += 1
        else:
            progress.n_terms, progress.is_last = len(self.terms), True
        self._descend(weights)
        return loss

    def _pool(self, weights: np.ndarray) -> None:
        """Take the prior of the pooled terms from the neurons' scatter: empirical Bayes."""
        if weights.shape[1] >= _FEWEST_POOLED:
            for k, block in enumerate(blocks_of(self.terms[: self.n_pooled])):
                self.progress.centres[k] = np.median(weights[block], axis=1)
                scatter = np.square(weights[block] - self.progress.centres[k][:, None]).mean(axis=1)
                self.progress.strengths[k] = 1 / (scatter + 0.1**2)

    def _descend(self, weights: np.ndarray) -> None:
        """Start a descent from `weights`, and from zero for the terms that have just joined."""
        objective = self._objective()
        weights = np.pad(weights, [(0, objective.size - len(weights)), (0, 0)])
        state = LBFGS.start(objective, weights, self.solver.state if self.solver else None)
        self.solver, self.progress.steps = LBFGS(objective, self._prior(), state), 0

    def _objective(self, mask: np.ndarray | None = None) -> Objective:
        if mask is None:
            mask = self.fitted if self._is_searching else self.final
        terms, neurons = self.terms[: self.progress.n_terms], self.groups[self.progress.group]
        return Objective(self.context, terms, neurons, mask, self.ranks)

    def _prior(self) -> Prior:
        progress, neurons = self.progress, self.groups[self.progress.group]
        strength = np.concatenate([[_INTERCEPT], *progress.strengths[: progress.n_terms]])
        centre = np.concatenate(
            [[0], *progress.centres[: progress.n_terms]], dtype=np.float32, casting="unsafe"
        )
        centres = np.repeat(centre[:, None], len(neurons), axis=1)
        centres[0] = self.baseline[neurons]
        return Prior(strength.astype(np.float32)[:, None], centres)

    @torch.no_grad()
    def _write(self, weights: np.ndarray) -> None:
        neurons, terms = self.groups[self.progress.group], self.terms[: self.progress.n_terms]
        values = torch.from_numpy(weights).to(self.bias)
        self.bias[neurons] = values[0]
        for term, block in zip(terms, blocks_of(terms), strict=True):
            term.parameter.view(term.size, -1)[:, neurons] = values[block]
