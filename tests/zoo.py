"""Small models of every kind, and the brute force that tests hold them to."""

import numpy as np
import torch
from scipy import stats

import rp_torch as rp

N = 10


class Ring(rp.EnergyModel):
    """A user's model with features of its own: rates, and runs of three around a ring."""

    def __init__(self, n_neurons):
        super().__init__(n_neurons, n_features=2 * n_neurons)

    def features(self, x):
        return torch.cat([x, x * x.roll(1, -1) * x.roll(2, -1)], dim=-1)


class Bowl(rp.EnergyModel):
    """A user's model that has only an energy."""

    def forward(self, x):
        return 0.3 * (x.sum(-1) - 3) ** 2 + 0.8 * x[..., 0] - x[..., 1] * x[..., 2]


class DeclaredRing(Ring):
    """The same, declared as thresholds."""

    def compiled_form(self):
        eye = np.eye(self.n_neurons)
        runs = eye + np.roll(eye, -1, 1) + np.roll(eye, -2, 1)
        return rp.contract.rates(self.n_neurons) + rp.contract.thresholds(runs, 2.5)


def _mixture(n):
    model = rp.Mixture(n, 3, seed=0)
    model.log_odds.data += 1.5
    return model


def _imported(n):
    rng = np.random.default_rng(0)  # off the grid, so on 32-bit potentials
    return rp.RPCircuit.from_weights(rng.normal(size=(30, n)), rng.normal(size=30))


BUILT_IN = {
    "rp": lambda n: rp.RPCircuit(n, 60, indegree=3, seed=0),
    "imported": _imported,
    "independent": rp.Independent,
    "pairwise": rp.Pairwise,
    "kpairwise": rp.KPairwise,
    "synchrony": rp.Synchrony,
    "high_order": lambda n: rp.HighOrder(n, 25, 3, seed=0),
    "parity": lambda n: rp.Parity(n, 25, 3, seed=0),
    "composite": lambda n: rp.Composite(
        rp.Parity(n, 8, 4, seed=0), rp.KPairwise(n), rp.RPCircuit(n, 20, seed=0), rp.Independent(n)
    ),
}
ALL = {**BUILT_IN, "own_features": Ring, "own_energy": Bowl}
STORABLE = {
    **BUILT_IN,
    "adapted": lambda n: rp.AdaptedRP(n, 20, seed=0),
    "reshaped": lambda n: rp.ReshapedRP(n, 30, indegree=3, seed=0),
    "mixture": _mixture,
}
DECLARED = {**STORABLE, "own_thresholds": DeclaredRing}
EVERY = {**ALL, **DECLARED}


def make(name, n=N):
    """The named model with a random readout that spreads the energies by a couple of nats."""
    model = EVERY[name](n)
    if model.n_features:
        weights = np.random.default_rng(1).normal(0.1, 1, model.n_features)
        model.readout.weight.data = torch.tensor(
            weights * min(0.8, 3.5 / len(weights) ** 0.5)
        ).float()
    return model


def every_pattern(n):
    return (torch.arange(2**n)[:, None] >> torch.arange(n).flip(0) & 1).float()


def log_probs(model, logits=None):
    """log p of every pattern under `logits [..., neurons]`, by autograd through `forward`."""
    x = every_pattern(model.n_neurons)
    drive = 0 if logits is None else logits.double() @ x.double().T
    return (drive - model(x).double()).log_softmax(-1)


def true_log_z(model):
    return torch.logsumexp(-model(every_pattern(model.n_neurons)).double(), 0).item()


def probabilities(model):
    return torch.softmax(-model(every_pattern(model.n_neurons)).detach().double(), 0).numpy()


def exact_sample(model, size, seed=0):
    rows = np.random.default_rng(seed).choice(2**model.n_neurons, size, p=probabilities(model))
    return every_pattern(model.n_neurons)[rows].to(torch.uint8)


def chi_square_p(sample, p):
    """The p-value of `sample` under pattern probabilities `p`, with rare patterns pooled."""
    index = sample.numpy().astype(np.int64) @ 2 ** np.arange(sample.shape[1])[::-1]
    seen, expected = np.bincount(index, minlength=len(p)), p * len(sample)
    order = np.argsort(expected)
    cut = max(np.searchsorted(expected[order], 5), np.searchsorted(expected[order].cumsum(), 5) + 1)
    pooled = (np.r_[a[order[:cut]].sum(), a[order[cut:]]] for a in (seen, expected))
    return stats.chisquare(*pooled).pvalue


def ferromagnet(n, field, coupling):
    """A pairwise model with a quiet and a busy mode, and its log Z."""
    model = rp.Pairwise(n)
    model.readout.weight.data[:n], model.readout.weight.data[n:] = field, -coupling
    k = np.arange(n + 1)
    terms = stats.binom.logpmf(k, n, 0.5) + n * np.log(2) - field * k + coupling * k * (k - 1) / 2
    return model, np.logaddexp.reduce(terms)
