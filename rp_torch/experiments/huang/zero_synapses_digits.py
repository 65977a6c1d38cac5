"""The receptive field of MNIST digits, and where its zero synapses lie (Huang, figures 1a, 2)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rp_torch.experiments.huang import posteriors
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure
from rp_torch.studies.zero_synapses import load_mnist

SIDE = 28


def run(
    *,
    seed: int | None,
    digits: Sequence[int] = (0,),
    sizes: Sequence[int] = (16, 64, 128, 256, 500),
    beta: float = 0.5,
    damping: float = 0.0,
) -> Result:
    """Learn from more and more images of `digits`, and map the synapses onto the pixels."""
    images = load_mnist(digits)
    posteriors.check_sizes(sizes, images)
    (seed,) = posteriors.seeds(seed, 1)
    fits = [posteriors.infer_subset(images, m, seed, beta=beta, damping=damping) for m in sizes]
    drawn = [fit.draw_synapses(seed=seed) for fit in fits]

    peak = max(fit.marginals[:, 1].max().item() for fit in fits)
    figure, panels = make_figure(2, len(sizes), panel_size=(1.7, 1.75))
    top, bottom = panels[: len(sizes)], panels[len(sizes) :]
    for size, fit, synapses, upper, lower in zip(sizes, fits, drawn, top, bottom, strict=True):
        # The global sign is arbitrary. Negated, the background is black, as in the images.
        field = upper.imshow(_image(-synapses), cmap="gray", vmin=-1, vmax=1)
        zeros = lower.imshow(_image(fit.marginals[:, 1]), cmap="magma", vmin=0, vmax=peak)
        upper.set_title(f"{size} images" + ("" if fit.converged else "\nnot converged"), size=10)
    for axes in panels:
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(True)
    top[0].set_ylabel("drawn synapses")
    bottom[0].set_ylabel("zero synapses")
    figure.colorbar(field, ax=top, values=[-1, 0, 1], ticks=[-1, 0, 1], label="ξ", aspect=12)
    figure.colorbar(zeros, ax=bottom, label="P(ξ = 0)", aspect=12)

    numbers = {
        "sizes": list(sizes),
        "converged": [fit.converged for fit in fits],
        "zero_fraction": [fit.zero_fraction for fit in fits],
        "order_parameter": [fit.order_parameter for fit in fits],
        "most_probable_zero_fraction": [(fit.synapses == 0).double().mean().item() for fit in fits],
        "drawn_zero_fraction": [(synapses == 0).double().mean().item() for synapses in drawn],
    }
    last = fits[-1]
    contour = _contour(last.mean.view(SIDE, SIDE) > 0).flatten()
    pixels = contour.double().mean().item()
    zeros_there = (last.marginals[contour, 1].sum() / last.marginals[:, 1].sum()).item()
    summary = (
        f"After {sizes[-1]} images, {last.zero_fraction:.1%} of synapses are zero. The field's "
        f"contour, {pixels:.0%} of the pixels, holds {zeros_there:.0%} of them."
    )
    if not all(fit.converged for fit in fits):
        summary += " Some fits did not converge and are unreliable; raise experiment.damping."
    contour_numbers = {"contour_pixel_share": pixels, "contour_zero_share": zeros_there}
    return Result(figure, numbers | contour_numbers, summary)


def _image(pixels: Tensor) -> np.ndarray:
    return pixels.view(SIDE, SIDE).numpy()


def _contour(region: Tensor) -> Tensor:
    """Mark the pixels with a horizontal or vertical neighbour across the edge of `region`."""
    edge = torch.zeros_like(region)
    for image, marks in ((region, edge), (region.T, edge.T)):
        differs = image[1:] != image[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    return edge
