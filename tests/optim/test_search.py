"""The grid search, on scores whose maximum is known."""

import math

import pytest

from rp_torch.optim.search import GridSearch, best_of, peak_of

GRID = [2.0**k for k in range(-5, 6)]


def peaked_at(peak):
    return lambda value: -(math.log2(value / peak) ** 2)


@pytest.mark.parametrize("grid", [GRID, GRID[::-1]])
@pytest.mark.parametrize("start", [GRID[0], 1.0, GRID[-1]])
@pytest.mark.parametrize("peak", [0.001, 0.1, 1.1, 5.0, 100.0])
def test_it_finds_the_best_value_of_the_grid(grid, start, peak):
    scores = GridSearch(grid, start).run(peaked_at(peak))
    assert best_of(scores) == max(grid, key=peaked_at(peak))
    assert peak_of(scores) == pytest.approx(min(max(peak, GRID[0]), GRID[-1]))


def test_it_turns_back_only_if_the_first_step_fails():
    assert list(GridSearch(GRID, 1.0).run(peaked_at(4))) == [1, 2, 4, 8]
    assert list(GridSearch(GRID, 1.0).run(peaked_at(0.5))) == [1, 2, 0.5, 0.25]


def test_small_gains_and_a_distant_target_end_it_early():
    assert list(GridSearch(GRID, 1.0, min_gain=2).run(math.log2)) == [1, 2, 4]
    assert list(GridSearch(GRID, 1.0, target=4.5).run(math.log2)) == [1, 2]
    assert list(GridSearch(GRID, 1.0, target=1.5).run(lambda value: -math.log2(value))) == [1, 2]


def test_flat_and_failed_scores_leave_the_start():
    for score in (lambda value: 0.0, lambda value: 0.0 if value == 1 else -math.inf):
        assert peak_of(GridSearch(GRID, 1.0).run(score)) == 1
