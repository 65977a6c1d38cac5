"""Zero synapses against the amount of data and against β, on MNIST (Huang, figures 1b and 3b)."""

from collections.abc import Sequence

from rp_torch.experiments.huang import posteriors
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure, shades
from rp_torch.studies._arguments import check_list
from rp_torch.studies.zero_synapses import load_mnist


def run(
    *,
    seed: int | None,
    digits: Sequence[int] = (0, 1),
    beta: float = 0.5,
    sizes: Sequence[int] = (4, 8, 16, 32, 64, 128, 256, 512, 1000),
    betas: Sequence[float] = (0.5, 1, 2, 3, 5, 7, 10),
    beta_sizes: Sequence[int] = (128, 256, 512),
    damping: float = 0.0,
    n_repeats: int = 10,
) -> Result:
    """Sweep `sizes` at `beta`, and `betas` at each of `beta_sizes`, on random subsets of images."""
    images = load_mnist(digits)
    posteriors.check_sizes(sizes, images)
    posteriors.check_sizes(beta_sizes, images)
    check_list("betas", betas)
    seeds = posteriors.seeds(seed, n_repeats)

    def sweep(points: list[tuple[int, float]]) -> posteriors.Curve:
        return posteriors.average(
            [[posteriors.infer_subset(images, m, s, b, damping) for s in seeds] for m, b in points]
        )

    by_size = sweep([(size, beta) for size in sizes])
    by_beta = [sweep([(size, b) for b in betas]) for size in beta_sizes]

    figure, (left, right) = make_figure(1, 2)
    posteriors.draw_against_size(left, sizes, by_size)
    left.set(title=f"β = {beta:g}", xlabel="images")
    for size, curve, colour in zip(beta_sizes, by_beta, shades(len(by_beta)), strict=True):
        posteriors.draw_curve(right, betas, curve, "zero_fraction", color=colour, label=str(size))
    right.set(xlabel="inverse temperature β", ylabel="share of zero synapses ρ", ylim=(0, None))
    right.legend(title="images", frameon=False, fontsize=9)

    numbers = {
        "against_size": {"beta": beta, "sizes": list(sizes), **by_size},
        "against_beta": [
            {"size": size, "betas": list(betas), **curve}
            for size, curve in zip(beta_sizes, by_beta, strict=True)
        ],
    }
    rho = by_size["zero_fraction"]
    unconverged = sum(sum(curve["unconverged"]) for curve in [by_size, *by_beta])
    summary = (
        f"At beta = {beta:g}, {rho[0]:.1%} of synapses are zero after {sizes[0]} images "
        f"and {rho[-1]:.1%} after {sizes[-1]}."
    )
    return Result(figure, numbers, summary + posteriors.unconverged_note(unconverged))
