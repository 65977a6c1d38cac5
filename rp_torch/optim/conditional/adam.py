"""Stochastic training of what is not linear: hidden layers, networks and the energy.

A step is a round of minibatches, whose mean weights are scored on the held-out bins. The model
keeps the best of those. When rounds stop improving, training returns to the best with a lower
learning rate, and after a few such plateaus it ends. A hidden layer that gains much in the first
round is far from overfitting, so its learning rate is raised and its dropout lowered by one factor.

An energy is learned by contrastive divergence: each bin's pattern is set against itself after a
few Gibbs sweeps under that bin's logits. Rounds are then scored by the pseudolikelihood.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from rp_torch import contract, losses
from rp_torch.backends import Backend, select
from rp_torch.models.conditional import Conditional
from rp_torch.models.drives.base import Context, Drive
from rp_torch.optim.algorithm import Metrics, State
from rp_torch.optim.conditional.energy import EnergyPrior, energy_gap, expected_patterns
from rp_torch.optim.conditional.linear import LinearFit
from rp_torch.optim.ranks import Ranks

SWEEPS = 2
PATIENCE, PLATEAUS, SLOWING = 2, 3, 0.3
_ROUND = (64, 256)  # the fewest and most minibatches; between them it is one pass over the data
_GAIN = 1e-4  # the share of the loss by which a round must improve
_SETBACK = 0.01  # a round that loses this share is overfitting or diverging
_LARGE_GAIN = 1 / 16  # the share of the loss, gained in the first round, from which it speeds up
_MOST_SPEEDUP = 4.0
_DECAY = 0.1  # of the weight matrices of hidden layers and networks
_LINEAR_RATE = 0.3  # times the learning rate, for weights that the linear fit has placed
_MOST_LINEAR = 2**21  # a larger block of them stays where it is
_SMALL = 2**22  # rows of a minibatch times parameters
_SCORED = {True: 2**15, False: 2**11}  # the most held-out bins under a compiled energy, or another


@dataclass
class _Progress:
    rounds: int = 0
    best: float = math.inf  # the held-out loss of the model's weights
    stale: int = 0  # rounds since it improved
    plateaus: int = 0
    pace: float = 1.0  # the speed-up, under the name that checkpoints hold


class AdamFit:
    """Goes on from a linear fit, if there is one, with Adam on all of the model's parameters."""

    def __init__(
        self,
        model: Conditional,
        context: Context,
        linear: LinearFit | None,
        prior: EnergyPrior | None,
        fitted: np.ndarray,
        held_out: np.ndarray,
        lr: float,
        batch_size: int,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.model, self.context, self.linear, self.prior = model, context, linear, prior
        self.seed, self.ranks, self.progress = seed, ranks, _Progress()
        self.rows, self.held_out = np.flatnonzero(fitted), np.flatnonzero(held_out)
        if model.model is not None:
            most = _SCORED[select(model.model).compiled]
            self.held_out = self.held_out[:: math.ceil(len(self.held_out) / most)]
        self.batch_size = min(batch_size, max(len(self.rows), ranks.size))
        self.n_batches = int(np.clip(len(self.rows) // self.batch_size, *_ROUND))
        self.terms = (
            [t for t in linear.terms if t.parameter.numel() < _MOST_LINEAR] if linear else []
        )
        groups = self._groups(lr)
        self.parameters = [p for group in groups for p in group["params"]]
        self.optimizer = torch.optim.AdamW(
            groups, betas=(0.9, 0.99), fused=contract.like(model).is_cpu or None
        )
        self.weights: list[Tensor] = []  # the latest, while the model holds the best

    @property
    def done(self) -> bool:
        return self.progress.plateaus == PLATEAUS

    @property
    def remaining(self) -> int:
        """About how many steps are left."""
        return 2 * PATIENCE * (PLATEAUS - self.progress.plateaus) - self.progress.stale

    def step(self) -> Metrics:
        progress = self.progress
        rng = np.random.default_rng([self.seed, progress.rounds])
        if progress.rounds == 0:
            self._match_rates(rng)
            progress.best = self._held_out_loss()
        best = _copy(self._tensors())
        _assign(self.parameters, self.weights or self.parameters)
        with self._threads():
            mean = self._train(rng)
        self.weights = _copy(self.parameters)
        _assign(self.parameters, mean)
        loss = self._held_out_loss() if all(w.isfinite().all() for w in mean) else math.inf

        if progress.rounds == 0 and any(drive.dropout for drive in self.model.drives):
            gain = 1 - loss / progress.best
            progress.pace = float(np.clip(gain / _LARGE_GAIN, 1, _MOST_SPEEDUP))
            for group in self.optimizer.param_groups[:-1]:  # all but the energy's
                group["lr"] *= progress.pace
        progress.rounds += 1
        progress.stale = 0 if loss < progress.best * (1 - _GAIN) else progress.stale + 1
        if loss < progress.best:
            progress.best = loss
        else:
            _assign(self._tensors(), best)
        if progress.stale == PATIENCE or loss > progress.best * (1 + _SETBACK):
            progress.stale, progress.plateaus, self.weights = 0, progress.plateaus + 1, []
            self.optimizer.state.clear()
            for group in self.optimizer.param_groups:
                group["lr"] *= SLOWING
        name = "held_out_bits" if self.model.model is None else "held_out_pseudo_bits"
        return {name: -min(loss, 2 * progress.best) / math.log(2)}

    def state_dict(self) -> State:
        state: State = {"optimizer": self.optimizer.state_dict(), "weights": self.weights}
        state["centres"] = self.prior and self.prior.centres
        return copy.deepcopy(state) | {"progress": asdict(self.progress)}

    def load_state_dict(self, state: State) -> None:
        self.optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        self.weights, self.progress = _copy(state["weights"]), _Progress(**state["progress"])
        if self.prior and "centres" in state:
            self.prior.centres = _copy(state["centres"])

    def _groups(self, lr: float) -> list[dict]:
        placed = {t.parameter for t in self.linear.terms} if self.linear else set()
        ours = [p for drive in self.model.drives for p in drive.parameters() if p not in placed]
        energy = [] if self.model.model is None else list(self.model.model.parameters())
        # Adam moves every weight alike, and the moves of many features add up in the energy.
        energy_rate = min(3, 30 / math.sqrt(1 + sum(p.numel() for p in energy)))
        groups = [
            ([t.parameter for t in self.terms], _LINEAR_RATE, 0),
            ([p for p in ours if p.ndim > 1], 1, _DECAY),
            ([p for p in ours if p.ndim <= 1], 1, 0),
            (energy, energy_rate, 0),
        ]
        return [
            {
                "params": [p for p in dict.fromkeys(parameters) if p.requires_grad],
                "lr": rate * lr,
                "weight_decay": decay,
            }
            for parameters, rate, decay in groups
        ]

    def _tensors(self) -> list[Tensor]:
        """What training changes: the parameters, and a network's running statistics."""
        return [*self.parameters, *(b for drive in self.model.drives for b in drive.buffers())]

    def _train(self, rng: np.random.Generator) -> list[Tensor]:
        """Take a round of minibatches, and return the mean weights over them."""
        mean = [torch.zeros_like(parameter) for parameter in self.parameters]
        own = np.random.default_rng([int(rng.integers(2**62)), self.ranks.rank])
        with seeded(own), self._training() as drives, torch.enable_grad():
            backend = backend_of(self.model)
            for batch in self._batches():
                rows = batch[self.ranks.share(len(batch))]
                gradients = self._gradients(drives, backend, rows, own)
                for parameter, gradient in zip(self.parameters, gradients, strict=True):
                    parameter.grad = gradient
                self._add_penalties()
                self.optimizer.step()
                for total, parameter in zip(mean, self.parameters, strict=True):
                    total.add_(parameter.detach(), alpha=1 / self.n_batches)
                if not mean[-1].isfinite().all():
                    break
        self.optimizer.zero_grad()
        for moments in self.optimizer.state.values():  # denormal numbers would slow every step
            for name in ("exp_avg", "exp_avg_sq"):
                moments[name].masked_fill_(moments[name].abs() < 1e-24, 0)
        return mean

    @contextmanager
    def _threads(self) -> Iterator[None]:
        """One thread for minibatches so small that handing out their parts would cost more."""
        before, backend = torch.get_num_threads(), backend_of(self.model)
        is_plain = all(drive.bias is not None for drive in self.model.drives)  # none is a network
        is_plain &= backend is None or backend.compiled
        if is_plain and self.batch_size * sum(p.numel() for p in self.parameters) <= _SMALL:
            torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)

    @contextmanager
    def _training(self) -> Iterator[list[Drive]]:
        """The drives in training mode. One with less dropout is a copy that shares its weights."""
        drives = [copy.copy(drive) if drive.dropout else drive for drive in self.model.drives]
        with contract.evaluating(self.model):
            try:
                for drive in drives:
                    if drive.dropout:
                        drive.dropout /= self.progress.pace
                yield [drive.train() for drive in drives]
            finally:
                self.model.eval()

    def _batches(self) -> np.ndarray:
        """This round's rows `[minibatches, rows]`, from one shuffled pass after another."""
        size = self.n_batches * self.batch_size
        first, skipped = divmod(self.progress.rounds * size, len(self.rows))
        passes = range(first, first + math.ceil((skipped + size) / len(self.rows)))
        orders = [np.random.default_rng([self.seed, 1, k]).permutation(self.rows) for k in passes]
        return np.concatenate(orders)[skipped : skipped + size].reshape(self.n_batches, -1)

    def _gradients(
        self,
        drives: list[Drive],
        backend: Backend | None,
        rows: np.ndarray,
        rng: np.random.Generator,
    ) -> list[Tensor]:
        """Of the mean −log p over the whole minibatch, of which these rows are this rank's."""
        logits = self.context.logits(drives, rows)
        x = torch.from_numpy(self.context.patterns[rows])
        observed, observation = self.context.observed[rows], self.context.observation
        active = expected_patterns(backend, x, observation.log_odds(logits.detach()), SWEEPS, rng)
        expected = observation.mean(logits.detach(), active)
        loss = (logits * (expected - torch.from_numpy(observed).to(logits))).sum()
        if backend is not None:
            loss = loss + energy_gap(backend, x, active)
        gradients = torch.autograd.grad(
            loss / self.batch_size, self.parameters, materialize_grads=True
        )
        if self.ranks.size == 1:
            return list(gradients)
        flat = torch.cat([gradient.flatten().float() for gradient in gradients])
        parts = torch.from_numpy(self.ranks.sum(flat.numpy(force=True)))
        pairs = zip(parts.split([g.numel() for g in gradients]), gradients, strict=True)
        return [part.view_as(gradient).to(gradient) for part, gradient in pairs]

    def _add_penalties(self) -> None:
        for term in self.terms:
            if self.linear and (gradient := term.parameter.grad) is not None:
                gradient += torch.from_numpy(self.linear.pull(term)).to(gradient) / len(self.rows)
        if self.prior is not None:
            self.prior.add_gradient(len(self.rows))

    @torch.no_grad()
    def _match_rates(self, rng: np.random.Generator) -> None:
        """Shift the intercept by whatever a network or a trained energy adds to the log-odds."""
        if self.linear is None:
            return
        rows = self.rows[:: math.ceil(len(self.rows) / 4096)]
        x = torch.from_numpy(self.context.patterns[rows])
        linear = [drive for drive in self.model.drives if drive.bias is not None]
        target = torch.cat([v.cpu() for _, v in self.context.stream(linear, rows)])
        logits = torch.cat([v.cpu() for _, v in self.context.stream(self.model.drives, rows)])
        if (energy := self.model.model) is not None:
            some = x[:: math.ceil(len(x) / 256)]
            costs = select(energy).spike_costs(some).mean(0).to(logits).nan_to_num(0, 0, 0)
            # The log odds rise with the logits by the mean count of an active neuron.
            logits -= costs / self.context.observation.mean(target, torch.ones(())).mean(0)
        self.linear.bias.add_((target - logits).mean(0).to(self.linear.bias))

    @torch.no_grad()
    def _held_out_loss(self) -> float:
        total, energy, observation = 0.0, self.model.model, self.context.observation
        rows = self.held_out[self.ranks.share(len(self.held_out))]
        with seeded(np.random.default_rng(self.seed)):
            for batch, logits in self.context.stream(self.model.drives, rows):
                observed = torch.from_numpy(self.context.observed[batch]).to(logits)
                if energy is None:
                    each = observation.log_prob(logits, observed)
                else:
                    each = observation.log_prob_given_pattern(logits, observed)
                    x, log_odds = observed.clamp(max=1), observation.log_odds(logits)
                    total += len(batch) * float(losses.conditional(energy, x, log_odds))
                total -= float(each.sum(1).cpu().double().sum())
        return float(self.ranks.sum(np.array([total]))[0]) / len(self.held_out)


def backend_of(model: Conditional) -> Backend | None:
    return None if model.model is None else select(model.model, host=True)


@contextmanager
def seeded(rng: np.random.Generator) -> Iterator[None]:
    """Torch's own draws, such as dropout's, follow `rng` and leave the global generator alone."""
    with torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized())):
        torch.manual_seed(int(rng.integers(2**62)))
        yield


def _copy(tensors: list) -> list[Tensor]:
    return [tensor.detach().clone() for tensor in tensors]


@torch.no_grad()
def _assign(targets: list, values: list) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)
