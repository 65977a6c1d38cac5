"""What maximum likelihood aims at, and how far a readout is from it."""

import math

import numpy as np
from scipy.special import betaincinv, ndtr

from rp_torch.data import Raster
from rp_torch.models import EnergyModel
from rp_torch.optim.likelihood.convergence import Criterion, Errors
from rp_torch.optim.likelihood.prior import L2, make_prior, strengths
from rp_torch.optim.ranks import ALONE, Ranks


class Objective:
    """The regularized mean log-likelihood of a raster, as a function of a model's readout."""

    def __init__(
        self, model: EnergyModel, raster: Raster, l2: L2, criterion: str, ranks: Ranks = ALONE
    ) -> None:
        self.n_patterns = len(raster)
        self.l2 = strengths(model, raster, l2)
        self.prior = make_prior(model, raster, self.l2)
        mine = raster.patterns[ranks.share(len(raster))]
        counts = ranks.sum(model._feature_counts(mine))
        self.means = counts / self.n_patterns
        self.sd = sampling_sd(counts, self.n_patterns)
        self.criterion = Criterion(len(counts), criterion)

    def value(self, readout: np.ndarray, log_z: float) -> float:
        penalty = (self.prior.precision * (readout - self.prior.centre) ** 2).sum() / 2
        return float(-(readout * self.means).sum() - log_z - penalty / self.n_patterns)

    def gradient(self, readout: np.ndarray, model_means: np.ndarray) -> np.ndarray:
        """⟨h⟩_model − ⟨h⟩_data, less the prior's pull."""
        pull = self.prior.precision * (readout - self.prior.centre) / self.n_patterns
        return model_means - self.means - pull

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
        return Errors.of(self.gradient(readout, model_means) / sd)


def sampling_sd(counts: np.ndarray, n: int) -> np.ndarray:
    """Half the width of the 68% Clopper–Pearson interval of `counts / n`."""
    k, inverse = np.unique(counts, return_inverse=True)
    tail = ndtr(-1)
    low = np.where(k > 0, betaincinv(np.maximum(k, 1), n - k + 1, tail), 0)
    high = np.where(k < n, betaincinv(k + 1, np.maximum(n - k, 1), 1 - tail), 1)
    return ((high - low) / 2)[inverse]
