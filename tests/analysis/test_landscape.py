import heapq
import sys

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp
from rp_torch.report.style import make_panel

N = 7
EVERY_PATTERN = (np.arange(2**N)[:, None] >> np.arange(N) & 1).astype(np.uint8)


def codes(patterns):
    return patterns.astype(int) @ 2 ** np.arange(patterns.shape[1])


class Naive:
    """The definitions, one pattern at a time."""

    def __init__(self, model):
        self.energy = model(torch.tensor(EVERY_PATTERN).float()).detach().double().numpy()

    def neighbours(self, code):
        return [code ^ 1 << j for j in range(N)]

    def lower(self, code):
        best = min(self.energy[self.neighbours(code)])
        steepest = [k for k in self.neighbours(code) if self.energy[k] < best + 1e-5]
        return steepest if best < self.energy[code] - 1e-5 else []

    def ends(self, code):
        """The minima that a descent may reach, each as a set of patterns. Ties allow several."""
        ring, plateau = {code}, {code}
        while ring:
            if below := [k for member in ring for k in self.lower(member)]:
                return set().union(*map(self.ends, set(below)))
            around = {k for member in ring for k in self.neighbours(member)} - plateau
            ring = {k for k in around if abs(self.energy[k] - self.energy[code]) < 1e-5}
            plateau |= ring
        return {frozenset(plateau)}

    def saddle(self, start, goal):
        queue, seen = [(self.energy[start], start)], {start}
        while (top := heapq.heappop(queue))[1] != goal:
            for k in set(self.neighbours(top[1])) - seen:
                seen.add(k)
                heapq.heappush(queue, (max(top[0], self.energy[k]), k))
        return top[0]


def terraces(seed):
    """So few projections that most patterns have a neighbour of equal energy."""
    model = rp.RPCircuit(N, 7, indegree=3, seed=seed)
    model.readout.weight.data = torch.tensor(np.random.default_rng(seed).normal(size=7)).float()
    return model


MODELS = {name: lambda name=name: zoo.make(name, N) for name in zoo.EVERY}
MODELS |= {f"terraces {seed}": lambda seed=seed: terraces(seed) for seed in range(6)}


@pytest.fixture(params=["enumeration", "descent"])
def is_exact(request, monkeypatch):
    if request.param == "descent":
        monkeypatch.setattr(sys.modules["rp_torch.analysis.landscape"], "MOST_ENUMERATED", 0)
    return request.param == "enumeration"


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_definitions(name, is_exact):
    model = MODELS[name]()
    states, naive = rp.analysis.landscape(model, EVERY_PATTERN), Naive(model)
    ends, minima = [naive.ends(code) for code in range(2**N)], codes(states.minima)
    plateaus = [next(iter(ends[code])) for code in minima]
    assert states.is_exact == is_exact
    assert len(plateaus) == len(set(plateaus))
    assert set(plateaus) == set().union(*ends)
    for code, plateau in zip(minima, plateaus, strict=True):
        assert code in plateau
        assert code.bit_count() == min(k.bit_count() for k in plateau)
    assert all(
        plateaus[state] in allowed for state, allowed in zip(states.basins, ends, strict=True)
    )
    np.testing.assert_allclose(states.energies, np.sort(naive.energy[minima]), atol=1e-5)
    saddles = np.array([[naive.saddle(a, b) for a in minima] for b in minima])
    assert (states.barriers >= saddles - 1e-5).all()
    assert np.isfinite(states.barriers).all()
    if is_exact:
        np.testing.assert_allclose(states.barriers, saddles, atol=1e-5)
        assert (states.sizes == states.occupancy).all()


def test_the_reference_figures_of_seven_brain_regions(recordings):
    raster = rp.Raster(np.loadtxt(recordings / "testdata_1.dat").T > 0)
    model = rp.Pairwise(7)
    features = model.features(torch.tensor(EVERY_PATTERN).float()).double()
    weights, means = features.new_zeros(28), features[codes(raster.patterns.numpy())].mean(0)
    for _ in range(20):  # Newton's method, since rp.fit stops within the data's sampling error
        p = (-features @ weights).softmax(0)
        weights += torch.linalg.solve(
            features.T.cov(correction=0, aweights=p), p @ features - means
        )
    model.readout.weight.data = weights.float()
    states = rp.analysis.landscape(model, raster)
    assert ["".join(map(str, x)) for x in states.minima] == [
        "1111111",
        "0000000",
        "0000011",
        "1111100",
    ]
    assert states.sizes.tolist() == [58, 50, 11, 9]
    assert states.occupancy.tolist() == [1020, 877, 262, 231]
    offset = Naive(model).energy.mean()  # an energy of spins has a mean of zero
    np.testing.assert_allclose(
        states.energies - offset, [-2.820, -2.744, -2.185, -1.965], atol=0.0006
    )
    saddles = np.unique(states.barriers[np.triu_indices(4, 1)]) - offset
    np.testing.assert_allclose(saddles, [-1.587, -1.524, -1.427], atol=0.0006)


def test_beyond_enumeration_a_ferromagnet_has_two_states_and_its_known_barrier():
    model, k = zoo.ferromagnet(41, 1.9, 0.1)[0], np.arange(42)
    energies = 1.9 * k - 0.1 * k * (k - 1) / 2
    spikes = np.array([0, 3, 18, 22, 30, 41])
    patterns = np.random.default_rng(0).permuted(k[:41] < spikes[:, None], axis=1)
    states = rp.analysis.landscape(model, patterns)
    assert states.minima.sum(1).tolist() == [41, 0]
    assert states.basins.tolist() == [1, 1, 1, 0, 0, 0]
    assert states.barriers[0, 1] == pytest.approx(energies.max(), abs=1e-4)
    assert "upper bounds" in repr(states)
    assert states.to_dataframe().escape_at_most[1] == pytest.approx(energies.max(), abs=1e-4)


def test_a_plateau_too_wide_to_search_is_reported():
    with pytest.warns(rp.errors.ResultWarning, match="plateaus"):
        states = rp.analysis.landscape(rp.Independent(60), rp.data.synthetic(60, 50))
    assert states.minima.tolist() == [[0] * 60]


@pytest.mark.parametrize(
    "edge", [{"trials": [0] * 4 + [1] * 4}, {"times": [0, 1, 2, 3, 8, 9, 10, 11]}]
)
def test_visits_cross_no_edge(edge):
    path = np.array([0, 0, 1, 1, 0, 0, 0, 1])
    raster = rp.Raster(path[:, None].repeat(3, 1), unit_ids=list("abc"), bin_size=1.0, **edge)
    states = rp.analysis.landscape(zoo.ferromagnet(3, 2.0, 1.5)[0], raster)
    assert states.transitions.tolist() == [[0, 2], [0, 0]]
    np.testing.assert_array_equal(states.dwell_times, [2.5, np.nan])
    table = states.to_dataframe()
    assert table.units.tolist() == [(), ("a", "b", "c")]
    assert table.occupancy.tolist() == [5, 3]


def test_short_trials_do_not_shorten_the_dwell_time():
    path = np.cumsum(np.random.default_rng(0).random(40_000) < 1 / 20) % 2
    raster = rp.Raster(path[:, None].repeat(3, 1), trials=np.arange(40_000) // 10)
    states = rp.analysis.landscape(zoo.ferromagnet(3, 2.0, 1.5)[0], raster)
    assert (np.abs(states.dwell_times - 20) < 3 * states.dwell_stderr).all()
    np.testing.assert_allclose(states.dwell_stderr, 20 / np.sqrt(900), rtol=0.3)


@pytest.mark.parametrize("energy", [None, zoo.make("pairwise", N)])
def test_drives_are_held_at_their_mean(energy, is_exact):
    layer = torch.nn.Linear(1, N, bias=False)
    layer.weight.data = torch.linspace(-2, 3, N)[:, None]
    raster = rp.Raster(EVERY_PATTERN).with_covariates(x=np.linspace(0, 2, 2**N)[:, None])
    states = rp.analysis.landscape(rp.Conditional(energy, rp.drives.Network(layer, "x")), raster)
    tilted = rp.Pairwise(N) if energy is None else zoo.make("pairwise", N)
    tilted.readout.weight.data[:N] -= layer.weight.data[:, 0]
    expected = rp.analysis.landscape(tilted, raster)
    np.testing.assert_array_equal(states.basins, expected.basins)
    np.testing.assert_allclose(states.barriers, expected.barriers, atol=1e-5)
    assert "drives held at their mean" in repr(states)


@pytest.mark.parametrize("name", ["parity", "composite"])
def test_the_graph_joins_branches_at_the_saddles(name):
    states = rp.analysis.landscape(zoo.make(name, N), EVERY_PATTERN)
    axes = make_panel()[1]
    rp.report.plot_landscape(axes, states)
    lines = [line for each in axes.collections[:-1] for line in each.get_segments()]
    joins = {round(a[1], 5) for a, b in lines if a[0] != b[0]}
    shown = [int(label.get_text()) for label in axes.get_xticklabels()]
    assert joins == {round(states.barriers[a, b], 5) for a in shown for b in shown if a != b}
    rp.report.plot_minima(axes := make_panel()[1], states)
    assert len(axes.patches) == states.minima[shown].sum()


def test_a_single_state_is_put_in_words():
    axes = make_panel()[1]
    rp.report.plot_landscape(
        axes, rp.analysis.landscape(zoo.ferromagnet(N, 1, 0)[0], EVERY_PATTERN)
    )
    assert "silence" in axes.texts[0].get_text()
