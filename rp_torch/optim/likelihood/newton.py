"""Maximum likelihood without sampling, where the model's moments can be summed exactly."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, gammaln, logsumexp, softmax

from rp_torch import backends, contract
from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract import Energy, read_readout
from rp_torch.data import Raster
from rp_torch.kernels import bits
from rp_torch.kernels.form import Form
from rp_torch.kernels.runtime import one_blas_thread
from rp_torch.normalization.exact import all_patterns
from rp_torch.optim.algorithm import FitReport, Metrics, State
from rp_torch.optim.likelihood.chains import model_patterns
from rp_torch.optim.likelihood.objective import Objective
from rp_torch.optim.likelihood.preconditioner import Curvature, Solve

_MOST_BITS = 2**28  # patterns × features, held packed
_MOST_STEPS = 200
_TOLERANCE = 0.01  # of a sampling SD


class Moments(NamedTuple):
    log_z: float
    means: np.ndarray
    covariance_times: Solve


ExactMoments = Callable[[np.ndarray], Moments]


def exact_moments(backend: backends.Backend) -> ExactMoments | None:
    """The function from a readout to the model's moments, if the model is small or simple."""
    model, n = backend.model, backend.model.n_neurons
    if _is_form(backend, contract.rates(n)):
        return _of_rates
    if _is_form(backend, contract.synchrony(n)):  # one pattern stands for each count
        k = np.arange(n + 1)
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return _summed(
            backend.feature_bits(torch.ones(n + 1, n, dtype=torch.uint8, device="cpu").tril(-1)),
            ways,
        )
    if n <= MOST_ENUMERATED and 2**n * len(model.readout.weight) <= _MOST_BITS:
        features = np.concatenate([backend.feature_bits(chunk) for chunk in all_patterns(n)])
        return _summed(features, np.zeros(2**n))
    return None


def _is_form(backend: backends.Backend, form: Form) -> bool:
    ours = backend.form
    if not isinstance(ours, Form) or ours.mixing.shape != form.mixing.shape:
        return False
    return not (ours.mixing != form.mixing).nnz


def _of_rates(readout: np.ndarray) -> Moments:
    rates = expit(-readout)
    return Moments(np.logaddexp(0, -readout).sum(), rates, lambda v: rates * (1 - rates) * v)


def _summed(features: np.ndarray, log_ways: np.ndarray) -> ExactMoments:
    log_ways = np.pad(log_ways, (0, -len(log_ways) % bits.LANES), constant_values=-np.inf)

    def moments(readout: np.ndarray) -> Moments:
        log_weights = log_ways - bits.times(features, readout)
        log_z = float(logsumexp(log_weights))
        p = np.exp(log_weights - log_z)

        def covariance_times(vector: np.ndarray) -> np.ndarray:
            values = bits.times(features, vector)
            return bits.transposed_times(features, p * (values - (p * values).sum()))

        return Moments(log_z, bits.transposed_times(features, p), covariance_times)

    return moments


class ExactAscent:
    """Newton's method: conjugate gradients for the direction, and halving for the length."""

    def __init__(
        self,
        model: Energy,
        raster: Raster,
        objective: Objective,
        moments: ExactMoments,
        max_iterations: int,
    ) -> None:
        self.model, self.raster, self.objective, self.moments = model, raster, objective, moments
        self.max_iterations = min(max_iterations, _MOST_STEPS)
        self.iteration, self.finished = 0, False
        self.readout = read_readout(model)  # in double precision, which the model may not have

    @property
    def done(self) -> bool:
        return self.finished or self.iteration >= self.max_iterations

    @property
    def planned(self) -> int:
        return (
            self.iteration if self.done else min(max(10, self.iteration + 2), self.max_iterations)
        )

    def step(self) -> Metrics:
        objective, start = self.objective, self.readout
        here = self.moments(start)
        gradient = objective.gradient(start, here.means)
        direction = self._direction(here, gradient)
        value, slope = objective.value(start, here.log_z), (gradient * direction).sum()
        self.finished = True  # unless some step gains anything
        for length in 0.5 ** np.arange(30):
            there = self.moments(readout := start + length * direction)
            if objective.value(readout, there.log_z) > value + 1e-4 * length * slope:
                self.readout, here, self.finished = readout, there, False
                break
        objective.write(self.readout)
        self.iteration += 1
        errors = objective.errors(self.readout, here.means)
        self.finished |= errors.largest < _TOLERANCE
        return {"rms_error": errors.rms, "max_error": errors.largest}

    def report(self) -> FitReport:
        readout = read_readout(self.model)
        errors = self.objective.errors(readout, self.moments(readout).means)
        return self.objective.criterion.report(self.iteration, errors, self.objective.l2)

    def draw(self, size: int, rng: np.random.Generator) -> torch.Tensor:
        """Independent patterns from the model as it stands."""
        backend, n = self.objective.backend, self.model.n_neurons
        if n > MOST_ENUMERATED:
            return model_patterns(backend, self.raster, size, rng)
        patterns = torch.cat(list(all_patterns(n)))
        return patterns[rng.choice(2**n, size, p=softmax(-backend.energies(patterns)))]

    @cached_property
    def _solve(self) -> Solve:
        rng = np.random.default_rng(0)
        return Curvature(self.raster.patterns, self.objective, rng).inverse()

    def _direction(self, here: Moments, gradient: np.ndarray) -> np.ndarray:
        ridge = (self.objective.prior.precision + 0.01) / self.objective.n_patterns
        free, shape = self.objective.free, (len(gradient), len(gradient))
        hessian = LinearOperator(
            shape, lambda v: free * here.covariance_times(v) + ridge * v, dtype=float
        )
        inverse = LinearOperator(shape, self._solve, dtype=float)
        with one_blas_thread():
            return cg(hessian, gradient, rtol=0.02, maxiter=30, M=inverse)[0]

    def state_dict(self) -> State:
        return {
            "iteration": self.iteration,
            "finished": self.finished,
            "readout": torch.tensor(self.readout, device="cpu"),
        }

    def load_state_dict(self, state: State) -> None:
        self.iteration, self.finished = state["iteration"], state["finished"]
        self.readout = state["readout"].numpy().copy()
