"""Zero synapses against the amount of recorded activity (Huang, figure 4)."""

from collections.abc import Sequence

from rp_torch.data import Raster
from rp_torch.experiments.huang import posteriors
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure


def run(
    train: Raster,
    test: Raster,
    *,
    seed: int | None,
    sizes: Sequence[int] = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048),
    beta: float = 0.5,
    damping: float = 0.0,
    n_repeats: int = 10,
) -> Result:
    """Infer synapses from random subsets of `train`, which may be any recording.

    Nothing is predicted, so `test` goes unused.
    """
    posteriors.check_sizes(sizes, train.patterns)
    seeds = posteriors.seeds(seed, n_repeats)
    patterns = train.patterns
    fits = [[posteriors.infer_subset(patterns, m, s, beta, damping) for s in seeds] for m in sizes]
    curve = posteriors.average(fits, mean_synapse=lambda fit: fit.mean.mean().item())

    figure, (left, right) = make_figure(1, 2)
    posteriors.draw_against_size(left, sizes, curve)
    posteriors.draw_curve(right, sizes, curve, "mean_synapse")
    right.set(xscale="log", xlabel="patterns", ylabel="mean synapse", ylim=(-0.03, 1.03))
    figure.suptitle(f"{train.n_neurons} neurons, β = {beta:g}")

    summary = (
        f"After {sizes[-1]} patterns, {curve['zero_fraction'][-1]:.2%} of synapses are zero and "
        f"the mean synapse is {curve['mean_synapse'][-1]:.3f} (1 if all share one sign)."
    )
    summary += posteriors.unconverged_note(sum(curve["unconverged"]))
    return Result(figure, {"sizes": list(sizes), **curve}, summary)
