"""Recovery of known synapses from the patterns they generate, around the predicted threshold."""

import itertools
from collections.abc import Sequence

import torch

from rp_torch.experiments.huang import posteriors
from rp_torch.experiments.learners import over_learners
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure
from rp_torch.studies._arguments import check_list, check_number
from rp_torch.studies.zero_synapses import critical_load, planted


def run(
    *,
    seed: int | None,
    n_neurons: int = 300,
    beta: float = 1.5,
    loads: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.6, 1, 2, 4),
    damping: float = 0.5,
    n_repeats: int = 20,
) -> Result:
    """Plant synapses ξ and infer them from `loads` patterns per neuron.

    The overlap is |m·ξ| / N for the posterior means m. A third of ξ is zero, so it is ⅔ at best.
    Fits that do not converge are scored too: leaving failures out would overstate the recovery.
    """
    check_list("loads", loads)
    for load in loads:
        check_number("each load", load, least=0)
    seeds = posteriors.seeds(seed, n_repeats)
    overlaps = torch.empty(len(loads), n_repeats)
    unconverged = [0] * len(loads)
    for (i, load), (j, s) in itertools.product(enumerate(loads), enumerate(seeds)):
        patterns, truth = planted(round(load * n_neurons), n_neurons, beta=beta, seed=s)
        # Another seed, so that the starting messages are independent of ξ.
        fit = posteriors.infer_quietly(patterns, beta=beta, damping=damping, seed=s + 1)
        overlaps[i, j] = (fit.mean * truth).mean().abs()
        unconverged[i] += not fit.converged
    curve = over_learners(overlap=list(overlaps))
    threshold = critical_load(beta)

    figure, (axes,) = make_figure(panel_size=(5.0, 3.4))
    posteriors.draw_curve(axes, loads, curve, "overlap", label="inferred")
    axes.axvline(threshold, color="black", linestyle="--", label="predicted threshold")
    axes.axhline(2 / 3, color="grey", linestyle=":", label="perfect recovery")
    axes.set(xscale="log", xlabel="patterns per neuron", ylabel="overlap with the planted synapses")
    axes.set_title(f"{n_neurons} neurons, β = {beta:g}")
    axes.legend(frameon=False, fontsize=9, loc="lower right")

    summary = (
        f"The overlap is {curve['overlap'][0]:.2f} at {loads[0]:g} patterns per neuron and "
        f"{curve['overlap'][-1]:.2f} at {loads[-1]:g}; the predicted threshold is {threshold:.2f}."
    )
    if any(unconverged):
        summary += f" Of {overlaps.numel()} fits, {sum(unconverged)} did not converge."
    numbers = {"loads": list(loads), "critical_load": threshold, "unconverged": unconverged}
    return Result(figure, numbers | curve, summary)
