"""Each neuron's probability of firing, given what all the others do."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor

from rp_torch.data import check_patterns
from rp_torch.kernels.form import Form
from rp_torch.models import EnergyModel


def firing_probabilities(model: EnergyModel, x: Any) -> Tensor:
    """P(x_i = 1 | the other neurons) for every i: `[..., neurons]` → `[..., neurons]`.

    This is sigmoid(energy with x_i = 0 − energy with x_i = 1), so it is exact, needs no
    normalization, and does not depend on x_i itself.
    """
    patterns = check_patterns(x, model.n_neurons).detach()
    rows = patterns.reshape(-1, model.n_neurons).to("cpu", torch.uint8)
    form = model._compiled()
    costs = _compiled_costs(form, model._weights(), rows) if form else _flip_costs(model, rows)
    return torch.from_numpy(expit(-costs, out=costs)).reshape(patterns.shape).to(model._like())


def _flip_costs(model: EnergyModel, rows: Tensor) -> np.ndarray:
    """The energy that each neuron's spike adds, `[patterns, neurons]`, by trying every flip."""
    n = model.n_neurons
    flips = torch.eye(n, dtype=torch.uint8)
    costs = []
    for chunk in rows.split(max(1, 2**22 // n**2)):
        flipped = model._energies((chunk[:, None] ^ flips).reshape(-1, n)).reshape(-1, n)
        costs.append((flipped - model._energies(chunk)[:, None]) * (1.0 - 2.0 * chunk.numpy()))
    return np.concatenate(costs)


def _compiled_costs(form: Form, readout: np.ndarray, rows: Tensor) -> np.ndarray:
    """The same, visiting each synapse once."""
    n = form.n_neurons
    rates, counts, units, pairs = form.split(readout)
    synapses = form.units.astype(float).tocoo()
    unit, neuron, weight = synapses.row, synapses.col, synapses.data[:, None]
    gather = sparse.csr_array((units[unit], (neuron, np.arange(len(unit)))), (n, len(unit)))
    couplings = np.zeros((n, n) if form.has_pairs else (0, 0))
    couplings[np.triu_indices(len(couplings), 1)] = pairs
    couplings = couplings + couplings.T

    costs = []
    for chunk in rows.split(max(16, 2**18 // max(len(unit), n))):
        x = np.ascontiguousarray(chunk.numpy().T)  # [neurons, patterns]
        cost = rates[:, None] + np.diff(counts)[x.sum(0, dtype=np.intp) - x]
        without = (synapses @ x)[unit] - weight * x[neuron]
        theta = form.theta[unit, None]
        cost += gather @ np.subtract(without + weight > theta, without > theta, dtype=float)
        costs.append((cost + couplings @ x if form.has_pairs else cost).T)
    return np.concatenate(costs)
