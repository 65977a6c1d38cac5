"""The posterior over the synapses, by iterating the messages to a fixed point."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rp_torch.checks import check_count, check_memory, warn
from rp_torch.data import Raster, check_patterns
from rp_torch.errors import ArgumentError, ResultWarning
from rp_torch.studies._arguments import check_number, make_generator
from rp_torch.studies.zero_synapses.messages import order_parameter, update

# Patterns count as free of noise long before this β, and sums overflow only far beyond it.
_LARGEST_BETA = 1e100

# An iteration has collapsed if it gives no synapse even this chance of being non-zero.
_COLLAPSE = 1e-3


class UnconvergedMessagesWarning(ResultWarning):
    """The messages did not converge."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """What the patterns say about each synapse.

    ξ and −ξ explain any data equally well. Of the two, this is the one whose mean synapses sum to
    zero or more.
    """

    #: P(−1), P(0) and P(+1) of each synapse, float64 `[neurons, 3]`.
    marginals: Tensor = field(repr=False)
    #: The mean of P(0) over synapses, ρ: one third when nothing has been learned.
    zero_fraction: float
    #: The mean of tanh² h over messages: 0 when no sign is known, 1 when all are.
    order_parameter: float
    #: Whether the messages converged. If not, the other fields describe the last iteration.
    converged: bool
    #: The updates that were made.
    iterations: int

    @property
    def mean(self) -> Tensor:
        """The posterior mean of each synapse, between −1 and 1, float64 `[neurons]`."""
        return self.marginals[:, 2] - self.marginals[:, 0]

    @property
    def synapses(self) -> Tensor:
        """The most probable value of each synapse, float32 `[neurons]`.

        Zero is rarely the single most probable value, so these hold far fewer zeros than
        `zero_fraction`. `draw_synapses` gives that share on average.
        """
        return self.marginals.argmax(dim=1).float() - 1

    def draw_synapses(self, *, seed: int | None = None) -> Tensor:
        """Return a draw of each synapse from its own marginal, float32 `[neurons]`."""
        drawn = torch.multinomial(self.marginals, 1, generator=make_generator(seed))
        return drawn[:, 0].float() - 1

    def projection(self, synapses: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return weights `[1, neurons]` and a threshold `[1]` for `RPCircuit.from_weights`.

        The projection fires when the hidden neuron is more likely on than off: when ξ·σ > 0,
        which for 0/1 neurons is ξ·x > Σξ / 2. `synapses` defaults to the most probable ones.
        """
        weights = (self.synapses if synapses is None else torch.as_tensor(synapses).float())[None]
        return weights, weights.sum(dim=1) / 2


def infer(
    patterns: Raster | Tensor | ArrayLike,
    *,
    beta: float = 0.5,
    damping: float = 0.0,
    tolerance: float = 1e-6,
    max_iterations: int = 1000,
    seed: int | None = None,
) -> Posterior:
    """Infer the ternary synapses ξ of the machine p(σ) ∝ cosh(β ξ·σ / √N), where σ = 2x − 1.

    Time per iteration and memory are proportional to patterns × neurons. Messages that do not
    converge give a warning and `converged=False`.

    Args:
        patterns: 0/1 or boolean `[patterns, neurons]`, or a `Raster`.
        beta: the inverse temperature β; the larger, the less noisy the patterns are taken to be.
            Above √N the approximation fails, and a warning says so.
        damping: the share of its old value that a message keeps, from 0 up to but excluding 1.
            It calms oscillations and does not move the fixed points.
        tolerance: stop once an undamped update would move no message by this much.
        max_iterations: give up after this many updates.
        seed: for the small random messages that break the symmetry between ξ and −ξ.

    Returns:
        The `Posterior` of each synapse.
    """
    check_number("beta", beta, least=0)
    check_number("damping", damping, least=0)
    check_number("tolerance", tolerance, least=0)
    check_count("max_iterations", max_iterations)
    if damping >= 1:
        raise ArgumentError(
            f"Expected 0 <= damping < 1, got {damping!r}. Try damping=0.5.", "damping"
        )
    spins = _to_spins(patterns)
    coupling = min(float(beta), _LARGEST_BETA) / math.sqrt(spins.shape[1])
    if coupling > 1:
        warn(
            f"Message passing assumes weak synapses, beta well below sqrt(neurons) = "
            f"{math.sqrt(spins.shape[1]):.3g}. At beta = {beta:g} the marginals may be far off and "
            f"depend on the seed. Lower beta, or compare several seeds."
        )
    messages = torch.empty_like(spins).uniform_(-0.1, 0.1, generator=make_generator(seed))

    iterations, change = 0, math.inf
    while iterations < max_iterations and change >= tolerance:
        iterations += 1
        proposed, marginals = update(spins, messages, coupling)
        if marginals[:, 1].min() > 1 - _COLLAPSE:
            # With strong evidence, messages that contradict it silence every synapse, and
            # messages that are all zero never move again. Try weaker ones instead.
            messages /= 10
            continue
        step = proposed.sub_(messages)
        messages.add_(step, alpha=1 - damping)
        change = step.abs_().max().item()

    converged = change < tolerance
    if not converged:
        message = (
            f"The messages did not converge in {iterations} iterations (last change {change:.2g}, "
            f"tolerance {tolerance:g}), so the marginals are unreliable. Damp them with "
            f"damping={(1 + damping) / 2:g}, raise max_iterations, or use more patterns."
        )
        warn(UnconvergedMessagesWarning(message, "damping", "max_iterations"))
    if marginals[:, 2].sum() < marginals[:, 0].sum():
        marginals = marginals.flip(1)
    order = order_parameter(spins, messages, coupling)
    return Posterior(marginals, marginals[:, 1].mean().item(), order, converged, iterations)


def _to_spins(patterns: Raster | Tensor | ArrayLike) -> Tensor:
    """Check 0/1 patterns and return them as ±1, float64 `[patterns, neurons]` on the CPU."""
    try:
        checked = check_patterns(patterns)
    except ValueError as error:
        raise ValueError(_explain_grey_levels(patterns) or str(error)) from None
    if checked.ndim != 2:
        raise ValueError(
            f"Expected [patterns, neurons], got shape {tuple(checked.shape)}. "
            f"Flatten a stack of images with images.reshape(len(images), -1)."
        )
    check_memory(
        64 * checked.numel(),
        f"Passing messages for {len(checked):,} patterns",
        "Use a subset: a few patterns per neuron are usually enough.",
    )
    return 2 * checked.detach().cpu().double().contiguous() - 1


def _explain_grey_levels(images: Tensor | ArrayLike) -> str | None:
    """Say how to threshold values that look like images on a scale to 1 or to 255."""
    if isinstance(images, Tensor):
        images = images.detach().cpu().to_dense().double()
    try:
        values = np.asarray(images, dtype=float)
    except (TypeError, ValueError):
        return None
    grey = values[(values != 0) & (values != 1)]
    if not grey.size or not 0 < grey.min() <= grey.max() <= 255:
        return None
    cut = 0.5 if grey.max() < 1 else 127 if grey.max() > 127 else f"{grey.max() / 2:g}"
    return (
        f"Expected patterns of 0s and 1s, got values up to {values.max():g}. Threshold grey-level "
        f"images first, with images > {cut}, or spike counts with counts > 0."
    )
