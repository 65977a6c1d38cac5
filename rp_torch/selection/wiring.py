"""`model=rp`: a circuit that is wired at random where that does well, and else from the data."""

import numpy as np

from rp_torch.checks import check_choice
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.data.redundancy import redundancy
from rp_torch.errors import ArgumentError
from rp_torch.models import RPCircuit
from rp_torch.nn.arrays import Numbers

WIRINGS = ("auto", "random", "data")
_MOST_NEURONS = 64
_FEWEST_SPIKES = 100  # independent ones, of the mean neuron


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

    `"auto"` draws at random for up to 64 neurons that fire 100 times each on average, not counting
    spikes that only repeat the bins before. It does so too without `data`, or with a threshold for
    each projection. A random circuit has 2,000 projections by default.
    """
    check_choice("wiring", wiring, WIRINGS)
    raster = None if data is None else as_raster(data, n_neurons)
    if wiring == "auto":
        listed = np.ndim(threshold) > 0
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
    """Whether random projections can set the rates, which under a prior takes many spikes."""
    if raster.n_neurons > _MOST_NEURONS:
        return False
    rates = raster.patterns.numpy().mean(0)
    events = len(raster) * np.minimum(rates, 1 - rates).mean()
    return events >= _FEWEST_SPIKES * redundancy(raster)
