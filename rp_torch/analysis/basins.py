"""The basins of an energy over binary patterns, by enumeration or by descent from some patterns.

Both searches build a graph in which each pattern points to its lowest neighbour, and a pattern with
no lower neighbour is linked to those of equal energy. `_group` divides that graph into basins.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from rp_torch.backends import select
from rp_torch.checks import check_memory, warn
from rp_torch.models.base import EnergyModel
from rp_torch.normalization.exact import all_patterns

_FLAT = 1e-5  # nats; a smaller difference may be a rounding error
_AT_ONCE = 2**18  # flips, whose changes of energy then stay in the cache
_MOST_LEVEL_STEPS = 2**17  # that add a spike, in the search of plateaus
_NEAREST = 3  # lower minima to which a path is tried, besides the lowest


class Surface:
    """The function `energy(x) − logits · x` of patterns `uint8 [patterns, neurons]`."""

    def __init__(self, energy: EnergyModel | None, logits: np.ndarray) -> None:
        self.backend, self.logits = None if energy is None else select(energy), logits

    def energies(self, x: np.ndarray) -> np.ndarray:
        """`float64 [patterns]`."""
        own = np.zeros(len(x)) if self.backend is None else self.backend.energies(torch.tensor(x))
        return own - x @ self.logits if self.logits.any() else own

    def changes(self, x: np.ndarray) -> np.ndarray:
        """What a flip of each neuron adds to the energy, `float32 [patterns, neurons]`."""
        patterns = torch.from_numpy(x)
        costs = torch.from_numpy(-self.logits).float()
        if self.backend is not None:
            costs = costs + self.backend.spike_costs(patterns).float().cpu()
        # Between two patterns of infinite energy the change is NaN, and counts as level.
        return (costs * (1 - 2 * patterns.float())).nan_to_num_().numpy()


class Basins(NamedTuple):
    """What a search found. `passes [states, states]` is the highest energy on a path between two
    minima, or infinity where none was tried. The other fields are those of `Landscape`."""

    minima: np.ndarray
    energies: np.ndarray
    passes: np.ndarray
    basins: np.ndarray
    sizes: np.ndarray | None


def enumerate_basins(surface: Surface, patterns: np.ndarray) -> Basins:
    """Every minimum, and the lowest pass between every two basins that touch."""
    n = patterns.shape[1]
    energies = np.concatenate([surface.energies(x.numpy()) for x in all_patterns(n)])
    codes = np.arange(2**n, dtype=np.int32)  # neuron j is bit j
    down, lowest = codes.copy(), energies.copy()
    for j in range(n):
        across = energies.reshape(-1, 2, 2**j)[:, ::-1].ravel()
        down = np.where(across < lowest, codes ^ 1 << j, down)
        np.minimum(lowest, across, out=lowest)
    stuck = codes[lowest >= energies - _FLAT]
    down[stuck] = stuck
    level = [stuck[energies[stuck ^ 1 << j] <= energies[stuck] + _FLAT] for j in range(n)]
    links = np.hstack([[some, some ^ 1 << j] for j, some in enumerate(level)])

    basins, bottoms = _group(down, links, np.bitwise_count(codes))
    order = np.argsort(energies[bottoms], kind="stable")
    basins, bottoms = np.argsort(order)[basins], bottoms[order]
    passes = _no_passes(len(bottoms))
    for j in range(n if len(bottoms) > 1 else 0):
        (a, b), sides = (
            values.reshape(-1, 2, 2**j).swapaxes(0, 1) for values in (basins, energies)
        )
        border = a != b
        np.minimum.at(passes, (a[border], b[border]), np.maximum(*sides)[border])
    minima = (bottoms[:, None] >> np.arange(n) & 1).astype(np.uint8)
    recorded = basins[patterns @ (1 << np.arange(n, dtype=np.int32))]
    return Basins(minima, energies[bottoms], passes, recorded, np.bincount(basins))


def descend_from(surface: Surface, patterns: np.ndarray) -> Basins:
    """The minima to which `patterns` descend. A pattern that several reach is evaluated once."""
    n = patterns.shape[1]
    numbers: dict[bytes, int] = {}
    met: list[bytes] = []

    def number(x: np.ndarray) -> np.ndarray:
        packed = np.packbits(x, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel().tolist()
        for key in keys:
            if numbers.setdefault(key, len(met)) == len(met):
                met.append(key)
        return np.array([numbers[key] for key in keys], np.intp)

    def unpacked(keys: list[bytes]) -> np.ndarray:
        packed = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
        return np.unpackbits(packed, axis=1, count=n)

    starts, done, n_level_steps = number(patterns), 0, 0
    down, links, spikes = [], [], []
    while done < len(met):
        x = unpacked(met[done : done + max(_AT_ONCE // n, 64)])
        changes = surface.changes(x)
        steepest, rows = changes.argmin(1), np.arange(len(x))
        falls = changes[rows, steepest] < -_FLAT
        lower = done + rows
        lower[falls] = number(_flipped(x[falls], steepest[falls]))

        stuck = rows[~falls]
        level = changes[stuck] <= _FLAT
        n_level_steps += int(np.count_nonzero(level & (x[stuck] == 0)))
        if n_level_steps > _MOST_LEVEL_STEPS:  # a plateau can hold exponentially many patterns
            level &= x[stuck] > 0
            level &= level.cumsum(1) == 1
        row, neuron = np.nonzero(level)
        links.append([done + stuck[row], number(_flipped(x[stuck[row]], neuron))])
        down.append(lower)
        spikes.append(x.sum(1))
        done += len(x)

    basins, bottoms = _group(np.concatenate(down), np.hstack(links), np.concatenate(spikes))
    reached, basins = np.unique(basins[starts], return_inverse=True)
    minima = unpacked([met[k] for k in bottoms[reached]])
    if n_level_steps > _MOST_LEVEL_STEPS:
        warn(
            "The energy has plateaus too wide to search, so a minimum may have a way down or be "
            "listed twice. Check that the model is fitted, and that it reads every neuron."
        )
    energies = surface.energies(minima)
    order = np.argsort(energies, kind="stable")
    minima, energies = minima[order], energies[order]
    return Basins(minima, energies, _find_passes(surface, minima), np.argsort(order)[basins], None)


def _flipped(x: np.ndarray, neurons: np.ndarray) -> np.ndarray:
    """Flips one neuron in each row of `x`, in place, and returns `x`."""
    x[np.arange(len(x)), neurons] ^= 1
    return x


def _group(
    down: np.ndarray, links: np.ndarray, spikes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's basin, and the pattern with the fewest `spikes` at the bottom of each basin.

    `down [patterns]` is each pattern's lowest neighbour, or itself if none is lower. `links [2, m]`
    pairs patterns of that second kind with their neighbours of equal energy.
    """
    nodes = np.arange(len(down))

    def graph(sources: np.ndarray, targets: np.ndarray) -> sparse.csr_array:
        ends = sources.astype(np.int32), targets.astype(np.int32)
        return sparse.csr_array((np.ones(len(sources)), ends), (len(down), len(down)))

    stuck, beside = links
    if len(exits := np.unique(beside[down[beside] != beside])):
        _, towards_exit, _ = csgraph.dijkstra(
            graph(beside, stuck), indices=exits, min_only=True, return_predecessors=True
        )
        down = np.where(towards_exit >= 0, towards_exit, down)
    is_bottom = down == nodes
    closed = is_bottom[stuck]
    joined = graph(np.r_[nodes, stuck[closed]], np.r_[down, beside[closed]])
    basins = csgraph.connected_components(joined, directed=False)[1]
    order = np.lexsort((spikes, ~is_bottom))
    return basins, order[np.unique(basins[order], return_index=True)[1]]


def _no_passes(n_states: int) -> np.ndarray:
    advice = "Use fewer patterns or neurons, or a model with a stronger penalty."
    check_memory(40 * n_states**2, f"The barriers between {n_states:,} minima", advice)
    return np.full((n_states, n_states), np.inf)


def _find_passes(surface: Surface, minima: np.ndarray) -> np.ndarray:
    """The highest energies on paths, in both directions, between each minimum and some lower ones.

    Of the neurons in which it still differs from its goal, a path flips the one that costs least.
    """
    passes, x = _no_passes(len(minima)), minima.astype(np.float32)
    pairs, spikes = set(), x.sum(1)
    for state, overlaps in enumerate(x @ x.T):
        distances = spikes[state] + spikes[:state] - 2 * overlaps[:state]
        for other in (0, *np.argsort(distances, kind="stable")[:_NEAREST]) if state else ():
            pairs |= {(state, other), (other, state)}
    routes, step = np.array(sorted(pairs)), max(_AT_ONCE // minima.shape[1], 64)
    for start in range(0, len(routes), step):
        a, b = routes[start : start + step].T
        here, goal = minima[a], minima[b]
        highest = surface.energies(here)
        while len(rows := np.flatnonzero((here != goal).any(1))):
            changes = np.where(here[rows] != goal[rows], surface.changes(here[rows]), np.inf)
            here[rows] = _flipped(here[rows], changes.argmin(1))
            highest[rows] = np.maximum(highest[rows], surface.energies(here[rows]))
        passes[a, b] = highest
    return passes
