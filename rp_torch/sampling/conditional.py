"""Each neuron's probability of firing, given what all the others do."""

import torch
from torch import Tensor, nn

from rp_torch.backends import select
from rp_torch.contract import Energy, like, patterns_for
from rp_torch.contract.matching import Patterns


@torch.no_grad()
def firing_probabilities(model: nn.Module, x: Patterns) -> Tensor:
    """Returns P(x_i = 1 | the other neurons) for every i: `[..., neurons]` → `[..., neurons]`.

    This is sigmoid(logit_i + energy with x_i = 0 − energy with x_i = 1), so it is exact, needs no
    normalization, and does not depend on x_i itself. The neurons are in the model's order. A model
    with drives needs a `Raster`, from which it reads each bin's context.
    """
    if (log_odds := getattr(model, "_spike_log_odds", None)) is None:
        raise ValueError(f"Expected a model such as rp.RPCircuit, got {type(model).__name__}.")
    return log_odds(x).sigmoid().to(like(model))


def energy_log_odds(model: Energy, x: Patterns) -> Tensor:
    """The energy with x_i = 0 less that with x_i = 1, `[..., neurons]`."""
    patterns, backend, n = patterns_for(model, x), select(model), model.n_neurons
    size = max(2**22 // n**2, 1) if backend.form is None else max(2**20 // (n + 1000), 64)
    costs = torch.cat([backend.spike_costs(rows) for rows in patterns.reshape(-1, n).split(size)])
    return -costs.reshape(patterns.shape)
