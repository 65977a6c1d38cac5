"""`model=rp`: a circuit that is wired at random where that does well, and else from the data."""

import numpy as np

from rp_torch.checks import check_choice
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.data.redundancy import redundancy
from rp_torch.errors import ArgumentError
from rp_torch.models import RPCircuit
from rp_torch.nn.arrays import Numbers
from rp_torch.nn.data_wiring import FEW_NEURONS
from rp_torch.nn.partners import find_partners

WIRINGS = ("auto", "random", "data")
_FEWEST_SPIKES = 100  # independent ones, of the mean neuron
_COST = 8.0  # nats for each neuron over a whole recording, that a random circuit loses to noise


def circuit(
    n_neurons: int,
    n_projections: int | None = None,
    *,
    wiring: str = "auto",
    data: Patterns | None = None,
    indegree: float = 5,
    threshold: Numbers | None = None,
    weights: str = "normal",
    seed: int | None = None,
    surrogate: bool = False,
) -> RPCircuit:
    """Returns `RPCircuit(n_neurons, …)` or `RPCircuit.from_data(data, …)`, as `wiring` says.

    `"auto"` draws at random for up to 64 neurons that are clearly correlated, and fire 100 times
    each on average. It does so too without `data`, or with a threshold for each projection. A
    random circuit has 2,000 projections by default.
    """
    check_choice("wiring", wiring, WIRINGS)
    raster = None if data is None else as_raster(data, n_neurons)
    if wiring == "auto":
        listed = threshold is not None and np.ndim(threshold) > 0
        wiring = "random" if raster is None or listed or _suits_random(raster) else "data"
    if wiring == "random":
        size = 2000 if n_projections is None else n_projections
        return RPCircuit(n_neurons, size, indegree, threshold, weights, seed, surrogate=surrogate)
    if raster is None:
        raise ArgumentError("wiring='data' needs the training patterns as `data`.", "wiring")
    model = RPCircuit.from_data(
        raster, n_projections, indegree=indegree, threshold=threshold, weights=weights, seed=seed
    )
    model.threshold.surrogate = bool(surrogate)
    return model


def _suits_random(raster: Raster) -> bool:
    """Random projections set the rates only roughly, which the correlations must make up for."""
    n, patterns = raster.n_neurons, raster.patterns.numpy()
    if n > FEW_NEURONS:
        return False
    rates, n_independent = patterns.mean(0), len(raster) / redundancy(raster)
    if n_independent * np.minimum(rates, 1 - rates).mean() < _FEWEST_SPIKES:
        return False
    return n_independent * find_partners(patterns, n).gain >= _COST * n
