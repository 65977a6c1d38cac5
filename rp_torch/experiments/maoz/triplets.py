"""Learning populations with known interactions of three neurons (Maoz et al., figure S4)."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import optimize, sparse
from scipy.special import log_softmax
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.contract.matching import Patterns
from rp_torch.data.boltzmann import triplet_log_probs, triplets
from rp_torch.evaluation import js_divergence
from rp_torch.evaluation.likelihood import LN2
from rp_torch.experiments.maoz.bench import fit_once
from rp_torch.experiments.result import Result
from rp_torch.models import EnergyModel, Pairwise, RPCircuit
from rp_torch.normalization.exact import all_patterns
from rp_torch.report.style import colour_of, make_figure
from rp_torch.studies._arguments import check_counts, check_list, check_number, spawn_seeds


class _Truth(EnergyModel):
    """A distribution given as the log p of every pattern."""

    log_probs: Tensor

    def __init__(self, n_neurons: int, log_probs: np.ndarray) -> None:
        super().__init__(n_neurons)
        self.register_buffer("log_probs", torch.from_numpy(log_probs))

    def forward(self, x: Patterns) -> Tensor:
        return -self.log_probs[self.as_input(x).long() @ 2 ** torch.arange(self.n_neurons)]


def run(
    *,
    seed: int | None,
    kappas: Sequence[float] = (0, 0.5, 1, 1.5, 2, 3),
    projections: Sequence[int] = (120, 1000),
    n_populations: int = 4,
    n_neurons: int = 15,
    n_patterns: int = 100_000,
) -> Result:
    """Fit draws from `triplets` populations, and sum each fit's divergence from the truth exactly.

    The information beyond pairs is the divergence of the truth from its best pairwise model.
    """
    check_list("kappas", kappas)
    for kappa in kappas:
        check_number("kappas", kappa, least=0)
    sizes = check_counts("projections", projections)
    seeds = spawn_seeds(seed, check_count("n_populations", n_populations))
    names = ["pairwise", *(f"RP, {size:,}" for size in sizes)]

    beyond = np.empty((len(kappas), n_populations))
    divergences = {name: np.empty_like(beyond) for name in names}
    failed = 0
    for i, j in np.ndindex(beyond.shape):
        log_probs = triplet_log_probs(n_neurons, kappas[i], seeds[j])
        data = triplets(n_neurons, n_patterns, kappa=kappas[i], seed=seeds[j])
        truth, beyond[i, j] = _Truth(n_neurons, log_probs), beyond_pairs(n_neurons, log_probs)
        circuits = [RPCircuit(n_neurons, size, seed=seeds[j] + size) for size in sizes]
        for name, model in zip(names, [Pairwise(n_neurons), *circuits], strict=True):
            failed += not fit_once(model, data, seed=seeds[j], normalize=False).converged
            divergences[name][i, j] = js_divergence(truth, model, bits=True).value

    summary = "Mean Jensen–Shannon divergence from the truth, in bits. " + " ".join(
        f"At κ = {kappas[i]:g}: "
        + "; ".join(f"{name}: {values[i].mean():.4f}" for name, values in divergences.items())
        + "."
        for i in sorted({0, len(kappas) - 1})
    )
    if failed:
        summary += f" {failed} of the {beyond.size * len(names)} fits did not converge."
    numbers = {
        "kappas": list(kappas),
        "bits_beyond_pairs": beyond,
        "js_divergence_bits": divergences,
        "unconverged_fits": failed,
    }
    return Result(_draw(beyond, divergences), numbers, summary)


def beyond_pairs(n_neurons: int, log_probs: np.ndarray) -> float:
    """The least D(truth ‖ pairwise model) in bits, given the log p of every pattern."""
    model, p = Pairwise(n_neurons), np.exp(log_probs)
    chunks = [sparse.csr_array(model.features(x).numpy()) for x in all_patterns(n_neurons)]
    features = sparse.vstack(chunks, format="csr", dtype=float)

    def divergence(weights: np.ndarray) -> tuple[float, np.ndarray]:
        log_q = log_softmax(-features @ weights)
        return p @ (log_probs - log_q), (p - np.exp(log_q)) @ features

    start = np.zeros(features.shape[1])
    best = optimize.minimize(divergence, start, jac=True, method="L-BFGS-B", options={"maxcor": 50})
    return max(best.fun, 0.0) / LN2


def _draw(beyond: np.ndarray, divergences: dict[str, np.ndarray]) -> Figure:
    figure, (axes,) = make_figure(panel_size=(6.0, 3.5))
    pairwise, *circuits = divergences
    x = beyond.ravel()
    axes.plot(x, divergences[pairwise].ravel(), "x", color=colour_of("pairwise"), label=pairwise)
    for rank, name in enumerate(reversed(circuits)):  # the largest circuit has filled dots
        y, marker, fill = divergences[name].ravel(), "o^sDv"[rank % 5], "none" if rank else "full"
        axes.plot(x, y, marker, label=name, color=colour_of("rp"), fillstyle=fill, markersize=5)
    axes.set(xlabel="information beyond pairs (bits)", ylabel="Jensen–Shannon divergence (bits)")
    axes.set_yscale("log")
    axes.legend(frameon=False, fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
