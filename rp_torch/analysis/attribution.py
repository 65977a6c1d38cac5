"""Each neuron's surprise, given what the other neurons did."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn

from rp_torch.checks import check_memory
from rp_torch.contract.matching import Patterns
from rp_torch.evaluation.errors import blocks_of, jackknife
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives.base import batches
from rp_torch.progress import steps
from rp_torch.sampling.conditional import energy_log_odds

if TYPE_CHECKING:
    import pandas as pd

_AT_ONCE = 2**20  # log odds


def attribution(model: nn.Module, data: Patterns) -> np.ndarray:
    """Returns −log p(x_i | the other neurons, the context) in nats, `float32 [patterns, neurons]`.

    It tells who made a moment surprising. It is exact, and the model need not be normalized. The
    columns are in the model's order. A row adds up to the pattern's surprise only if the neurons
    are independent. `surprise_by_neuron` gives the means of the columns, with errors and a test.

    Example:
        >>> rp.analysis.attribution(rp.Independent(2), [[0, 1]]).round(2)
        array([[0.69, 0.69]], dtype=float32)
    """
    bins = Binwise(model, data)
    shape = bins.raster.patterns.shape
    check_memory(4 * shape.numel(), "The attribution", "Pass a part of the recording.")
    surprise = np.empty(shape, np.float32)
    for rows, _, values in _surprises(bins):
        surprise[rows] = values
    return surprise


def surprise_by_neuron(model: nn.Module, data: Patterns) -> "pd.DataFrame":
    """Returns each neuron's mean `attribution`, and whether it is more than the model expects.

    Use held-out data. A neuron that has changed, drifted or been sorted wrongly stands out by its
    `excess`, which is 0 on average for a true model however often the neuron fires.

    Returns:
        A row for each `unit`, in nats per bin. `surprise` is the mean, and `alone` what the
        neuron's rate by itself would give. `excess` is the surprise less the entropy of the
        model's predictions, and `stderr` its error over blocks of the recording. `p_value` tests
        for an excess above 0, and `q_value` is its Benjamini–Hochberg adjustment. With counts, the
        excess concerns only whether the neuron is above zero.

    Example:
        >>> table = rp.analysis.surprise_by_neuron(rp.Independent(8), rp.data.synthetic(8, 500))
        >>> list(table)
        ['unit', 'surprise', 'alone', 'excess', 'stderr', 'p_value', 'q_value']
    """
    import pandas as pd

    bins = Binwise(model, data)
    x, blocks = bins.raster.patterns, blocks_of(bins.raster)
    (surprise, alone), excess = np.zeros((2, x.shape[1])), np.zeros((len(blocks.sizes), x.shape[1]))
    spikes = bins.observed.numpy().sum(0, dtype=float)
    constant = torch.from_numpy(bins.observation.constant_logits(spikes, len(x))).float()
    for rows, log_odds, values in _surprises(bins):
        surprise += values.sum(0, dtype=float)
        alone -= bins.observation.log_prob(constant, bins.observed[rows]).sum(0).double().numpy()
        each = ((log_odds.sigmoid() - x[rows]) * log_odds).nan_to_num(0.0).double()
        torch.from_numpy(excess).index_add_(0, torch.from_numpy(blocks.numbers[rows]), each)
    total, others = excess.sum(0), np.maximum(len(x) - blocks.sizes, 1)[:, None]
    mean = jackknife(total / len(x), (total - excess) / others, blocks)
    p_values = stats.t.sf(mean.value / np.sqrt(mean.variance + 1e-24), mean.dof)
    return pd.DataFrame(
        {
            "unit": bins.raster.unit_ids,
            "surprise": surprise / len(x),
            "alone": alone / len(x),
            "excess": mean.value,
            "stderr": mean.stderr,
            "p_value": p_values,
            "q_value": stats.false_discovery_control(p_values),
        }
    )


def _surprises(bins: Binwise) -> Iterator[tuple[np.ndarray, Tensor, np.ndarray]]:
    """Yields batches of bins with each neuron's log odds and surprise, given the others."""
    x = bins.raster.patterns
    pieces = batches(np.arange(len(x)), max(_AT_ONCE // x.shape[1], 1))
    for rows in steps(list(pieces), "Attribution"):
        yield rows, *surprises_in(bins, rows)


def surprises_in(bins: Binwise, rows: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """Each neuron's log odds and surprise in these bins, `[rows, neurons]`."""
    x = bins.raster.patterns[rows]
    logits = bins.logits(rows).float()
    log_odds = bins.observation.log_odds(logits)
    if bins.energy is not None:
        with torch.no_grad():
            log_odds = log_odds + energy_log_odds(bins.energy, x).float().cpu()
    active = nn.functional.softplus(log_odds * (1 - 2 * x.float()))
    count = bins.observation.log_prob_given_pattern(logits, bins.observed[rows])
    return log_odds, (active - count).numpy()
