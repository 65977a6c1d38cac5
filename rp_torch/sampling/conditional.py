"""Each neuron's probability of firing, given what all the others do."""

import torch
from torch import Tensor

from rp_torch.backends import select
from rp_torch.contract import Energy, like, patterns_for
from rp_torch.contract.matching import Patterns


@torch.no_grad()
def firing_probabilities(model: Energy, x: Patterns) -> Tensor:
    """Returns P(x_i = 1 | the other neurons) for every i: `[..., neurons]` → `[..., neurons]`.

    This is sigmoid(energy with x_i = 0 − energy with x_i = 1), so it is exact, needs no
    normalization, and does not depend on x_i itself. The neurons are in the model's order.
    """
    patterns, backend, n = patterns_for(model, x), select(model), model.n_neurons
    size = max(2**22 // n**2, 1) if backend.form is None else max(2**20 // (n + 1000), 64)
    costs = torch.cat([backend.spike_costs(rows) for rows in patterns.reshape(-1, n).split(size)])
    return (-costs).sigmoid().reshape(patterns.shape).to(like(model))
