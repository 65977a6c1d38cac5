"""Growing projections that adapt: rounds of refitting and search, and then maximum likelihood."""

import dataclasses
import math

import numpy as np
from scipy import sparse
from torch import nn

from rp_torch import backends, contract
from rp_torch.contract import Energy, read_readout, write_readout
from rp_torch.data import Raster
from rp_torch.data.redundancy import redundancy
from rp_torch.kernels import bits
from rp_torch.kernels.candidates import spike_lists
from rp_torch.nn.data_wiring import FEW_NEURONS, THETA, group_projections
from rp_torch.nn.partners import find_partners
from rp_torch.optim.algorithm import Algorithm, FitReport, Metrics, State
from rp_torch.optim.likelihood.linear import LikelihoodOptions, maximum_likelihood
from rp_torch.optim.likelihood.objective import Objective, free_weights
from rp_torch.optim.likelihood.preconditioner import Curvature
from rp_torch.optim.likelihood.prior import make_prior, strengths, unset_kinds
from rp_torch.optim.ranks import Ranks
from rp_torch.optim.structure.pruning import positions_of
from rp_torch.optim.structure.search import Candidates, choose, search
from rp_torch.optim.structure.submodel import Submodel

_CHAINS = 1024
_FEWEST_PATTERNS = 256  # with fewer, there are too few to search on some and judge on others
_GROWTH = 0.2  # of the projections so far, in a round
_MOST_WANTED = 256  # in a round
_SEARCHED = 1000  # places that the start leaves free, or else half of them
_CHOICE = 3  # candidates for each projection wanted
_PSEUDOCOUNTS = 10  # independent patterns, added to a candidate's firings in data and model
_LEAST_GAIN = 2.0  # nats, over all independent held-out patterns
_REPLACING_ROUNDS = 4  # after the last free place is taken
_LEAST_L2 = 4.0  # selection overstates the weight of a projection that a search found


def adapting(model: nn.Module) -> list[contract.Rewirable]:
    """The groups of a model's projections that a fit is to search for."""
    if not isinstance(model, Energy):
        return []
    return [p for p in model.rewirable_projections() if p.adapts and free_weights(model)[p.start]]


class Growth:
    """A step is a round while the circuit grows, and then a step of the last fit.

    A round refits the readout of the projections grown so far, keeps the patterns that its chains
    visit, and searches for projections that tell those from the data. Every rank works through the
    same rounds; only the last fit is shared out. All options but `l2` concern only that fit.
    """

    def __init__(
        self, model: Energy, raster: Raster, options: LikelihoodOptions, seed: int, ranks: Ranks
    ) -> None:
        self.model, self.raster, self.seed, self.ranks = model, raster, seed, ranks
        self.projections, *others = adapting(model)
        if others or not backends.select(model, host=True).linear:
            raise ValueError(
                f"The projections of this {type(model).__name__} cannot be adapted. The search "
                "needs one adapted part, under a plain readout, with no hook or forward that "
                "changes the energy. Fit the plain model first, and change it afterwards."
            )
        self.positions = positions_of(self.projections)
        self.redundancy, self.l2 = redundancy(raster), strengths(model, raster, options.l2)
        if "projections" in unset_kinds(model, options.l2):
            self.l2["projections"] = max(self.l2["projections"], _LEAST_L2 * self.redundancy)
        self.options = dataclasses.replace(options, l2=self.l2)
        self.data = bits.pack(raster.patterns.numpy()[: len(raster) // 64 * 64])
        rows = np.random.default_rng([seed, 2]).integers(len(raster), size=_CHAINS)
        self.chains = raster.patterns[rows]
        self.iteration = self.rounds = self.n_grown = 0
        self.full_rounds = 0  # rounds that began with no free place
        self.lean_rounds = 0  # rounds in a row that found little
        self.last_fit = None if self.growing else self._new_fit()

    @property
    def growing(self) -> bool:
        enough = len(self.raster) >= _FEWEST_PATTERNS
        return enough and self.full_rounds < _REPLACING_ROUNDS and self.lean_rounds < 2

    def _new_fit(self) -> Algorithm:
        return maximum_likelihood(self.model, self.raster, self.options, self.seed, self.ranks)

    @property
    def done(self) -> bool:
        return self.last_fit is not None and self.last_fit.done

    @property
    def planned(self) -> int:
        return self.rounds + self.last_fit.planned if self.last_fit else max(self.rounds + 2, 25)

    def step(self) -> Metrics:
        metrics = self.last_fit.step() if self.last_fit else self._round()
        self.iteration += 1
        return metrics

    def _round(self) -> Metrics:
        model, size = self.model, len(self.positions)
        if not self.rounds:
            centre = make_prior(model, self.raster, self.l2).centre
            write_readout(model, np.where(free_weights(model), centre, read_readout(model)))
            self._start_from_partners()
        rng = np.random.default_rng([self.seed, 3, self.rounds])
        draws, worth = self._refit(rng)
        wanted = min(max(int(_GROWTH * self.n_grown), 42), math.ceil(size / 8), _MOST_WANTED)
        found, gains = self._find(draws, wanted, rng)

        # The best candidates take the free places, and then those of projections worth less.
        worth = np.pad(worth, (0, size - self.n_grown), constant_values=-1)
        places = np.argsort(worth, kind="stable")[: len(gains)]
        taken = int(np.count_nonzero(np.minimum.accumulate(gains) > worth[places]))
        self._install(found, places[:taken])
        self.rounds += 1
        self.full_rounds += self.n_grown == size
        self.lean_rounds = self.lean_rounds + 1 if taken <= wanted // 5 else 0
        self.n_grown = min(self.n_grown + taken, size)
        self.last_fit = None if self.growing else self._new_fit()
        return {"projections": self.n_grown, "gain": float(gains[:taken].sum())}

    def _start_from_partners(self) -> None:
        """Fill places with groups of partners, which cost far less to find than by a search."""
        if self.model.n_neurons <= FEW_NEURONS:
            return
        size, indegree = len(self.positions), self.projections.indegree
        patterns = self.raster.patterns.numpy()
        partners = find_partners(patterns, int(indegree) - 1)
        most = max(size // 2, size - _SEARCHED)
        groups = group_projections(partners, patterns, most)
        self.n_grown = count = groups.shape[0]
        self._install(Candidates(groups, np.full(count, THETA), np.zeros(count)), np.arange(count))

    def report(self) -> FitReport:
        report = (self.last_fit or self._new_fit()).report()
        report = dataclasses.replace(report, iterations=self.iteration)
        count = f"{self.n_grown:,} of its {len(self.positions):,} projections"
        if self.growing:
            message = f"The fit stopped while growing, with {count} adapted. Let it run longer."
            return dataclasses.replace(report, converged=False, message=message)
        return dataclasses.replace(report, message=f"{report.message} It adapted {count}.")

    def _refit(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Ascend briefly. Returns packed draws `[draws, blocks, neurons]` and each λ's worth."""
        weights, raster = read_readout(self.model), self.raster
        keep = np.ones(len(weights), bool)
        keep[self.positions[self.n_grown :]] = False  # these still wait for their turn
        grown = Submodel(self.model, keep)
        l2 = {group.kind: self.l2[group.kind] for group in grown.feature_groups()}
        objective = Objective(grown, raster, l2, "default")
        some = raster.patterns[rng.permutation(len(raster))[:20_000]]
        solve = Curvature(some, objective, rng).inverse()
        chains = objective.backend.chains(self.chains, rng)
        n_draws = int(np.clip(len(raster) / _CHAINS, 64, 128))
        readout, total, draws = read_readout(grown), 0.0, []
        for step in range(-48, n_draws):  # long steps to arrive, then short ones while drawing
            n_sweeps = 1 if step < 0 else 2
            means = chains.sweep(n_sweeps, count_every=1) / (n_sweeps * _CHAINS)
            gradient = objective.gradient(readout, means)
            direction = solve(gradient)
            length = math.sqrt(max((direction * gradient).sum(), 1e-30))
            readout += min(0.2 if step < 0 else 0.05, 0.3 / length) * direction
            write_readout(grown, readout)
            if step >= 0:
                total += readout / n_draws
                draws.append(bits.pack(chains.patterns().numpy()))
        self.chains = chains.patterns()
        weights[keep] = np.where(objective.free, total, weights[keep])
        write_readout(self.model, weights)
        # Losing a feature costs λ² · variance / 2 until the others make up for about half of it.
        worth = np.zeros(len(weights))
        worth[keep] = weights[keep] ** 2 * objective.means * (1 - objective.means) / 4
        return np.stack(draws), worth[self.positions[: self.n_grown]]

    def _find(
        self, draws: np.ndarray, wanted: int, rng: np.random.Generator
    ) -> tuple[Candidates, np.ndarray]:
        """Search on three quarters of the recording and of the chains, and judge on the rest."""
        n_parts = min(64, len(self.data))
        part = np.arange(len(self.data)) * n_parts // len(self.data)
        held = (rng.permutation(n_parts) % 4 == 0)[part]
        judging, searching = (
            chains.reshape(-1, self.model.n_neurons)
            for chains in np.split(draws, [draws.shape[1] // 4], axis=1)
        )
        data, sample = spike_lists(self.data[~held]), spike_lists(searching)
        floor = _PSEUDOCOUNTS * self.redundancy / len(self.raster)
        found = search(
            data[rng.permutation(data.shape[0])],
            sample[rng.permutation(sample.shape[0])],
            _CHOICE * wanted,
            int(self.projections.indegree),
            floor,
            rng,
        )
        least = _LEAST_GAIN * self.redundancy / (64 * held.sum())
        best, gains = choose(found, self.data[held], judging, wanted, floor, least)
        return Candidates(*(values[best] for values in found)), gains

    def _install(self, found: Candidates, places: np.ndarray) -> None:
        matrix, theta = self.projections.read()
        rows = np.arange(len(theta))
        rows[places] = len(theta) + np.arange(len(places))
        matrix = sparse.vstack([matrix, found.matrix], format="csr")
        self.projections.write(matrix[rows], np.r_[theta, found.theta][rows])
        weights = read_readout(self.model)
        weights[self.positions[places]] = 0
        write_readout(self.model, weights)

    def state_dict(self) -> State:
        return {
            "seed": self.seed,
            "iteration": self.iteration,
            "counters": [self.n_grown, self.rounds, self.full_rounds, self.lean_rounds],
            "chains": self.chains.clone(),
            "last_fit": self.last_fit.state_dict() if self.last_fit else None,
        }

    def load_state_dict(self, state: State) -> None:
        self.seed, self.iteration = state["seed"], state["iteration"]
        self.chains = state["chains"].clone()
        self.n_grown, self.rounds, self.full_rounds, self.lean_rounds = state["counters"]
        self.last_fit = None if self.growing else self._new_fit()
        if self.last_fit:
            self.last_fit.load_state_dict(state["last_fit"])
