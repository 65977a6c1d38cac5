"""The energy landscape: its minima, the barriers between them, and a recording's visits to them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from torch import nn

from rp_torch.analysis.basins import Surface, descend_from, enumerate_basins
from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster
from rp_torch.data.units import UnitId
from rp_torch.evaluation.errors import blocks_of, ratio_of
from rp_torch.models.binwise import Binwise
from rp_torch.models.drives.base import batches

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """The states of a population. A state is a local minimum of the energy, with its basin.

    Attributes:
        minima: the pattern at each minimum, `uint8 [states, neurons]`, lowest energy first. A
            plateau is shown by one of its patterns with the fewest spikes.
        energies: those of the minima in nats, `[states]`.
        barriers: the energy of the saddle between two minima, `[states, states]`. The diagonal
            holds `energies`, so the climb from a to b is `barriers[a, b] - energies[a]`.
        is_exact: whether all patterns were enumerated. If not, the barriers are upper bounds, and
            minima to which no recorded pattern descends are missing.
        sizes: how many of all 2ⁿ patterns each basin holds, `[states]`, or None if not exact.
        basins: the state of each recorded pattern, `[patterns]`.
        occupancy, occupancy_stderr: the recorded patterns in each basin, `[states]`.
        dwell_times, dwell_stderr: the mean length of a visit in bins, `[states]`. It is NaN for a
            state that the recording is never seen to leave.
        transitions: how often a bin in the row's state is followed by one in the column's,
            `[states, states]`, with zeros on the diagonal.
        mean_logits: for a model with drives, the mean log odds `[neurons]` that they add.
        unit_ids, bin_size: those of the recording, with the units in the order of `minima`.
    """

    minima: np.ndarray
    energies: np.ndarray
    barriers: np.ndarray
    is_exact: bool
    sizes: np.ndarray | None
    basins: np.ndarray
    occupancy: np.ndarray
    occupancy_stderr: np.ndarray
    dwell_times: np.ndarray
    dwell_stderr: np.ndarray
    transitions: np.ndarray
    mean_logits: np.ndarray | None
    unit_ids: tuple[UnitId, ...]
    bin_size: float | None

    def __repr__(self) -> str:
        n = len(self.minima)
        parts = [f"{n:,} state{'s' * (n != 1)} of {len(self.unit_ids):,} neurons"]
        parts += ["exact" if self.is_exact else "barriers are upper bounds"]
        parts += [] if self.mean_logits is None else ["drives held at their mean"]
        return f"Landscape({', '.join(parts)})"

    def to_dataframe(self) -> "pd.DataFrame":
        """Returns a row for each state, with the ids of the units that fire at its minimum.

        `escape` is the climb in nats to the lowest saddle, and is named `escape_at_most` where it
        is an upper bound. Dwell times are in seconds, or in bins if the bin size is not known.
        """
        import pandas as pd

        others = ~np.eye(len(self.minima), dtype=bool)
        escape = self.barriers.min(1, where=others, initial=np.inf) - self.energies
        dwell, scale = ("dwell_seconds", self.bin_size) if self.bin_size else ("dwell_bins", 1)
        columns = {
            "state": np.arange(len(self.minima)),
            "units": [tuple(self.unit_ids[i] for i in np.flatnonzero(x)) for x in self.minima],
            "energy": self.energies,
            "escape" if self.is_exact else "escape_at_most": escape,
            "occupancy": self.occupancy,
            "occupancy_stderr": self.occupancy_stderr,
            dwell: scale * self.dwell_times,
            f"{dwell}_stderr": scale * self.dwell_stderr,
        }
        return pd.DataFrame(columns | ({} if self.sizes is None else {"basin_size": self.sizes}))


def landscape(model: nn.Module, data: Patterns) -> Landscape:
    """Returns the local minima of a model's energy, and how a recording moves among their basins.

    A pattern descends by flipping the neuron that lowers the energy most, until none does (Ezaki
    et al. 2017). Neighbouring patterns whose energies agree to 10⁻⁵ nats form a plateau. A pattern
    crosses its plateau to the nearest way down, and a plateau with no way down is one minimum.
    The barrier between two minima is the least, over paths of single flips, of the highest energy
    on the way.

    Up to 20 neurons, all patterns are enumerated and the result is exact. Beyond that, the
    recorded patterns descend, and the barriers are upper bounds from paths between nearby minima.
    In a sparse recording it is usual for nearly every pattern to descend to silence.

    A model with drives has another landscape in every bin. The one described here is that of
    `energy(x) − mean_logits · x`, in which the drives are held at their mean over `data`. It shows
    the states that the interactions make, and not those that a stimulus imposes.

    Only consecutive bins of one segment count towards transitions and dwell times. The mean dwell
    time is the number of steps that start in a state over the number that leave it, so a visit
    that a gap or the end of a trial cuts short does not lower it. The standard errors come from a
    jackknife over blocks of the recording. They take the model as given: a shallow minimum may
    not appear in a fit to other data.

    Example:
        >>> model = rp.Pairwise(3)
        >>> model.readout.weight.data = torch.tensor([2.0, 2.0, 2.0, -1.5, -1.5, -1.5])
        >>> states = rp.analysis.landscape(model, [[0, 0, 0], [0, 1, 0], [1, 1, 1]])
        >>> states.minima.tolist(), states.basins.tolist(), float(states.barriers[0, 1])
        ([[0, 0, 0], [1, 1, 1]], [0, 0, 1], 2.5)
    """
    bins = Binwise(model, data)
    raster, logits = bins.raster, _mean_logits(bins)
    is_exact = raster.n_neurons <= MOST_ENUMERATED
    with torch.no_grad():
        find = enumerate_basins if is_exact else descend_from
        found = find(Surface(bins.energy, logits), raster.patterns.numpy())
    barriers = _lowest_saddles(found.passes)
    np.fill_diagonal(barriers, found.energies)
    return Landscape(
        found.minima,
        found.energies,
        barriers,
        is_exact,
        found.sizes,
        found.basins,
        *_visits(found.basins, len(found.minima), raster),
        logits if bins.drives else None,
        raster.unit_ids,
        raster.bin_size,
    )


def _mean_logits(bins: Binwise) -> np.ndarray:
    size, n = bins.raster.patterns.shape
    total = np.zeros(n)
    for rows in batches(np.arange(size), max(2**21 // n, 1)) if bins.drives else ():
        total += bins.log_odds(rows).numpy().sum(0, dtype=np.float64)
    return total / size


def _lowest_saddles(passes: np.ndarray) -> np.ndarray:
    """The least highest pass on any route between two states, which single linkage computes."""
    if len(passes) == 1:
        return passes
    direct = squareform(np.minimum(passes, passes.T), checks=False)
    heights = np.unique(direct)  # ranks stand in for energies, which may be negative or infinite
    tree = hierarchy.single(np.searchsorted(heights, direct))
    return squareform(heights[hierarchy.cophenet(tree).astype(np.intp)])


def _visits(
    basins: np.ndarray, n_states: int, raster: Raster
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The occupancy and its error, the dwell times and their error, and the transitions."""
    blocks = blocks_of(raster)
    continues = np.r_[np.diff(raster.runs) == 0, False]
    leaves = continues & (basins != np.roll(basins, -1))
    transitions = np.zeros((n_states, n_states), np.int64)
    np.add.at(transitions, (basins[leaves], np.roll(basins, -1)[leaves]), 1)

    shape, places = (len(blocks.sizes), n_states), blocks.numbers * n_states + basins
    present, steps, exits = (
        np.bincount(chosen, minlength=shape[0] * n_states).reshape(shape)
        for chosen in (places, places[continues], places[leaves])
    )
    share_stderr = ratio_of(present, blocks.sizes[:, None], blocks)[1]
    return present.sum(0), len(basins) * share_stderr, *ratio_of(steps, exits, blocks), transitions
