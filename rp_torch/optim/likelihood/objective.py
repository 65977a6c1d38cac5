"""What maximum likelihood aims at, and how far a readout is from it."""

import math

import numpy as np
from scipy.special import betaincinv, ndtr
from torch import Tensor

from rp_torch import backends
from rp_torch.contract import Energy, read_readout, write_readout
from rp_torch.data import Raster
from rp_torch.optim.likelihood.convergence import Criterion, Errors
from rp_torch.optim.likelihood.prior import L2, make_prior, strengths, with_exclusions
from rp_torch.optim.ranks import ALONE, Ranks


class StandIn(Raster):
    """Patterns that only start the chains and shape the steps of a fit to given `means`."""

    def __init__(self, patterns: Tensor, means: np.ndarray, n_patterns: int) -> None:
        super().__init__(patterns)
        self.means, self.n_patterns = means, n_patterns


class Objective:
    """The regularized mean log-likelihood of a raster, as a function of a model's readout.

    Attributes:
        backend: what counts the model's features. The kernels serve on an accelerator too.
        free: which weights may move, `bool [features]`. The others have no gradient and no error.
    """

    def __init__(
        self, model: Energy, raster: Raster, l2: L2, criterion: str, ranks: Ranks = ALONE
    ) -> None:
        self.model, self.backend = model, backends.select(model, host=True)
        self.n_patterns, self.free = len(raster), free_weights(model)
        self.l2 = strengths(model, raster, l2)
        mine = raster.patterns[ranks.share(len(raster))]
        counts = ranks.sum(self.backend.feature_counts(mine))
        if isinstance(raster, StandIn):
            self.n_patterns, counts = raster.n_patterns, raster.means * raster.n_patterns
        prior = make_prior(model, raster, self.l2)
        self.prior = with_exclusions(prior, self.backend, raster, counts)
        self.means = counts / self.n_patterns
        self.sd = sampling_sd(counts, self.n_patterns)
        self.criterion = Criterion(int(self.free.sum()), criterion)

    def write(self, readout: np.ndarray) -> None:
        """Give the model the free weights of `readout`."""
        if not self.free.all():
            readout = np.where(self.free, readout, read_readout(self.model))
        write_readout(self.model, readout)

    def value(self, readout: np.ndarray, log_z: float) -> float:
        penalty = (self.prior.precision * (readout - self.prior.centre) ** 2).sum() / 2
        return float(-(readout * self.means).sum() - log_z - penalty / self.n_patterns)

    def gradient(self, readout: np.ndarray, model_means: np.ndarray) -> np.ndarray:
        """⟨h⟩_model − ⟨h⟩_data, less the prior's pull."""
        pull = self.prior.precision * (readout - self.prior.centre) / self.n_patterns
        return (model_means - self.means - pull) * self.free

    def errors(
        self,
        readout: np.ndarray,
        model_means: np.ndarray,
        n_samples: int = 0,
        noise: np.ndarray | float = math.inf,
    ) -> Errors:
        """The gradient in SDs of the data's means, widened by the noise in the model's means.

        That is the noise of `n_samples` independent samples, or the measured `noise` if it is less.
        """
        sd = self.sd
        if n_samples:
            independent = sampling_sd(np.rint(model_means * n_samples), n_samples)
            sd = np.hypot(sd, np.minimum(independent, noise))
        return Errors.of((self.gradient(readout, model_means) / sd)[self.free])


def free_weights(model: Energy) -> np.ndarray:
    """Which of the readout's weights are not frozen, `bool [features]`."""
    groups = model.feature_groups()
    return np.repeat([not group.frozen for group in groups], [group.size for group in groups])


def sampling_sd(counts: np.ndarray, n: int) -> np.ndarray:
    """Half the width of the 68% Clopper–Pearson interval of `counts / n`."""
    k, inverse = np.unique(counts, return_inverse=True)
    tail = ndtr(-1)
    low = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0)
    high = np.where(k < n, betaincinv(k + 1, np.maximum(n - k, 1), 1 - tail), 1)
    return ((high - low) / 2)[inverse]
