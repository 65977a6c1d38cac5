"""Growing an `AdaptedRP`: rounds of refitting and search, and then maximum likelihood."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse

from rp_torch.checks import check_choice, check_count
from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.candidates import spike_lists
from rp_torch.models import AdaptedRP, Composite, EnergyModel, Independent, Synchrony
from rp_torch.optim.algorithm import Algorithm, FitReport
from rp_torch.optim.ascent import MAX_ITERATIONS
from rp_torch.optim.curvature import Curvature
from rp_torch.optim.likelihood import maximum_likelihood
from rp_torch.optim.objective import CRITERIA, Objective
from rp_torch.optim.prior import L2, make_prior, redundancy, strengths
from rp_torch.optim.ranks import ALONE, Ranks
from rp_torch.optim.search import Candidates, choose, search
from rp_torch.sampling.engines import start_engine

_CHAINS = 1024
_CHOICE = 3  # candidates for each projection wanted
_PSEUDOCOUNTS = 10
_GROWTH = 0.2
_SWEEPS = 2
_REPLACE = 0.25
_LEAST = 2.0


def grow_projections(
    model: AdaptedRP,
    raster: Raster,
    *,
    l2: L2 = None,
    criterion: str = "default",
    n_chains: int = 1024,
    max_iterations: int = MAX_ITERATIONS,
    seed: int | None = None,
    ranks: Ranks = ALONE,
) -> Algorithm:
    """The algorithm that chooses the projections of `model` and then fits its readout.

    The options are those of `maximum_likelihood`, and all but `l2` concern only the last fit.
    """
    options = {
        "l2": strengths(model, raster, l2),
        "criterion": check_choice("criterion", criterion, CRITERIA),
        "n_chains": check_count("n_chains", n_chains),
        "max_iterations": check_count("max_iterations", max_iterations),
    }
    return Growth(model, raster, options, ranks.agree_on_seed(seed), ranks)


class Growth:
    """A step is a round while the circuit grows, and then a step of the last fit.

    A round refits the readout of the projections grown so far, keeps the patterns that its chains
    visit, and searches for projections that tell those from the data. Every rank works through the
    same rounds; only the last fit is shared out.
    """

    def __init__(
        self, model: AdaptedRP, raster: Raster, options: dict[str, Any], seed: int, ranks: Ranks
    ) -> None:
        self.model, self.raster, self.options = model, raster, options
        self.seed, self.ranks = seed, ranks
        self.sizes = _sizes(model.n_projections)
        self.rounds, self.n_grown, self.growing = 0, 0, len(raster) >= 256
        self.redundancy = redundancy(raster)
        self.data = bits.pack(raster.patterns.numpy()[: len(raster) // 64 * 64])
        rows = np.random.default_rng([seed, 2]).integers(len(raster), size=_CHAINS)
        self.chains = raster.patterns[rows]
        model._set_weights(make_prior(model, raster, options["l2"]).centre)

    @cached_property
    def last_fit(self) -> Algorithm:
        return maximum_likelihood(
            self.model, self.raster, **self.options, seed=self.seed, ranks=self.ranks
        )

    @property
    def iteration(self) -> int:
        return self.rounds + (0 if self.growing else self.last_fit.iteration)

    @property
    def done(self) -> bool:
        return not self.growing and self.last_fit.done

    @property
    def planned(self) -> int:
        return len(self.sizes) + 1 if self.growing else self.rounds + self.last_fit.planned

    def step(self) -> dict[str, float]:
        if not self.growing:
            return self.last_fit.step()
        rng = np.random.default_rng([self.seed, 3, self.rounds])
        sample, worth = self._refit(rng)
        size = min(self.sizes[self.rounds], 2 * self.n_grown + 32)
        room = size - self.n_grown
        weakest = np.argsort(worth, kind="stable")[: int(_REPLACE * _GROWTH * self.n_grown)]
        found, gains = self._find(sample, room + len(weakest), rng)
        slots = np.r_[self.n_grown + np.arange(room), weakest][: len(gains)]
        self._install(found, slots)
        self.n_grown += min(room, len(gains))
        self.rounds += 1
        self.growing = self.rounds < len(self.sizes) and len(gains) > room // 8
        return {"projections": self.n_grown, "gain": float(gains.sum())}

    def report(self) -> FitReport:
        report = self.last_fit.report()
        return report

    def _grown(self) -> EnergyModel:
        """A copy of the model without the projections that still wait for their turn."""
        n, size = self.model.n_neurons, self.n_grown
        grown: EnergyModel = Composite(Independent(n), Synchrony(n))
        if size:
            grown = AdaptedRP(n, size, seed=0)
            matrix, theta = self.model._units()
            grown._rewire(matrix[:size], theta[:size])
        grown._set_weights(self.model._weights()[: 2 * n + 1 + size])
        return grown

    def _refit(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Ascend briefly. Returns packed draws `[draws, blocks, neurons]` and each λ's worth."""
        grown, raster = self._grown(), self.raster
        l2 = {kind: self.options["l2"][kind] for kind, _ in grown._groups()}
        objective = Objective(grown, raster, l2, "default")
        some = raster.patterns[rng.permutation(len(raster))[:20_000]]
        solve = Curvature(grown, some, objective, rng).inverse()
        chains = start_engine(grown, self.chains, rng)
        n_draws = int(np.clip(len(raster) / _CHAINS, 64, 128))
        readout, total, draws = grown._weights(), 0.0, []
        for step in range(-48, n_draws):
            n_sweeps = 1 if step < 0 else _SWEEPS
            means = chains.sweep(n_sweeps, count_every=1) / (n_sweeps * _CHAINS)
            gradient = objective.gradient(readout, means)
            direction = solve(gradient)
            length = math.sqrt(max((direction * gradient).sum(), 1e-30))
            readout += min(0.2 if step < 0 else 0.05, 0.3 / length) * direction
            grown._set_weights(readout)
            if step >= 0:
                total += readout / n_draws
                draws.append(bits.pack(chains.patterns().numpy()))
        self.chains = chains.patterns()
        weights = self.model._weights()
        weights[: len(readout)] = total
        self.model._set_weights(weights)
        worth = weights[: len(readout)] ** 2 * objective.means * (1 - objective.means)
        return np.stack(draws), worth[2 * grown.n_neurons + 1 :]

    def _find(
        self, draws: np.ndarray, wanted: int, rng: np.random.Generator
    ) -> tuple[Candidates, np.ndarray]:
        """Search on three quarters of the recording and of the chains, and judge on the rest."""
        n_parts = min(64, len(self.data))
        part = np.arange(len(self.data)) * n_parts // len(self.data)
        held = (rng.permutation(n_parts) % 4 == 0)[part]
        judges, searchers = (
            chains.reshape(-1, self.model.n_neurons)
            for chains in np.split(draws, [draws.shape[1] // 4], axis=1)
        )
        data, sample = spike_lists(self.data[~held]), spike_lists(searchers)
        floor = _PSEUDOCOUNTS * self.redundancy / len(self.raster)
        found = search(
            data[rng.permutation(data.shape[0])],
            sample[rng.permutation(sample.shape[0])],
            _CHOICE * wanted,
            self.model.indegree,
            floor,
            rng,
        )
        least = _LEAST * self.redundancy / (64 * held.sum())
        best, gains = choose(found, self.data[held], judges, wanted, floor, least)
        return Candidates(*(values[best] for values in found)), gains

    def _install(self, found: Candidates, slots: np.ndarray) -> None:
        matrix, theta = self.model._units()
        rows = np.arange(len(theta))
        rows[slots] = len(theta) + np.arange(len(slots))
        matrix = sparse.vstack([matrix, found.matrix], format="csr")
        self.model._rewire(matrix[rows], np.r_[theta, found.theta][rows])
        weights = self.model._weights()
        weights[2 * self.model.n_neurons + 1 + slots] = 0
        self.model._set_weights(weights)

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "rounds": self.rounds,
            "n_grown": self.n_grown,
            "chains": self.chains.clone(),
            "last_fit": None if self.growing else self.last_fit.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.seed, self.rounds, self.n_grown = state["seed"], state["rounds"], state["n_grown"]
        self.chains, self.growing = state["chains"].clone(), state["last_fit"] is None
        self.__dict__.pop("last_fit", None)
        if not self.growing:
            self.last_fit.load_state_dict(state["last_fit"])


def _sizes(n_projections: int) -> list[int]:
    """The number of projections after each round."""
    sizes = [0]
    while sizes[-1] < n_projections:
        more = max(int(_GROWTH * sizes[-1]), 20, n_projections // 100)
        sizes.append(min(sizes[-1] + more, n_projections))
    return sizes[1:]
