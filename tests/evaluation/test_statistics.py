import numpy as np
import pytest
from scipy import stats

import rp_torch as rp
from rp_torch.evaluation import funnel


def central(x, p, groups):
    return np.array([p @ (x - p @ x)[:, group].prod(1) for group in groups])


def families(result):
    return [result.rates(), result.synchrony(), *map(result.correlations, (2, 3, 4))]


def expected(x, p, matches):
    simple = [p @ x, np.bincount(x.sum(1, dtype=int), p, x.shape[1] + 1)]
    return simple + [central(x, p, match.items) for match in matches[2:]]


def test_both_sides_agree_with_direct_sums(known):
    data = known.draw(3001, np.random.default_rng(0))
    matches = families(rp.evaluate(known.model, data))
    assert [len(match.items) for match in matches] == [6, 7, 15, 20, 15]
    in_data = expected(np.asarray(data), np.full(3001, 1 / 3001), matches)
    for match, counted, exact in zip(
        matches, in_data, expected(known.x, known.p, matches), strict=True
    ):
        assert match.data == pytest.approx(counted, abs=1e-12)
        assert match.model == pytest.approx(exact, abs=1e-12)
        assert not match.model_stderr.any()
    assert matches[3].average.data == pytest.approx(in_data[3].mean())


def test_errors_of_data_and_of_draws_cover_the_truth(known):
    rng, covered = np.random.default_rng(0), []
    for seed in range(30):
        data = known.draw(10_000, rng, stay=0.8)
        matches = families(rp.evaluate(known.model, data, n_samples=4000, seed=seed))
        for match, truth in zip(matches, expected(known.x, known.p, matches), strict=True):
            sides = (match.data, match.data_stderr), (match.model, match.model_stderr)
            covered += [np.mean(abs(value - truth) < 1.96 * error) for value, error in sides]
    # There are about 200 intervals or more for each family and side.
    assert np.reshape(covered, (30, 10)).mean(0) == pytest.approx(np.full(10, 0.95), abs=0.05)


def test_frequent_patterns_include_those_that_the_data_lacks(known):
    data = np.asarray(known.draw(2000, np.random.default_rng(0)))
    data = data[data.any(1)]
    for n_samples in (None, 5000):
        match = rp.evaluate(known.model, data, n_samples=n_samples, seed=0).pattern_frequencies()
        codes = match.items @ 2 ** np.arange(6)[::-1]
        counts = np.bincount(data @ 2 ** np.arange(6)[::-1], minlength=64)
        assert set(codes) == set(np.flatnonzero(np.maximum(counts, known.p * len(data)) >= 5))
        assert match.model == pytest.approx(known.p[codes])
        assert match.data == pytest.approx(counts[codes] / len(data))
        assert match.misses()[codes == 0].all()


def test_the_funnel_holds_99_percent_and_no_more_than_it_must():
    p = np.array([0.001, 0.02, 0.5])
    low, high = (np.round(edge * 5000) for edge in funnel(p, 5000))
    law = stats.binom(5000, p)
    assert (law.cdf(high) - law.cdf(low - 1) >= 0.99).all()
    assert (law.cdf(high - 1) - law.cdf(low) < 0.99).all()


def test_a_large_population_gets_distinct_random_groups_and_no_frequent_pattern():
    model = rp.Independent(200)
    rp.normalize(model)
    result = rp.evaluate(model, model.sample(200, seed=0), n_samples=500, seed=0)
    groups = result.correlations(3, n_groups=50).items
    assert len(np.unique(groups, axis=0)) == 50
    assert (np.diff(groups) > 0).all()
    assert result.pattern_frequencies().misses().shape == (0,)


@pytest.mark.parametrize("order", [1, 5, 2.5])
def test_a_bad_order_is_refused(known, order):
    with pytest.raises(ValueError, match="order"):
        rp.evaluate(known.model, known.x).correlations(order)


@pytest.mark.parametrize("ids", [[7, 3, 12], ["b", "a", "c"], [7, "a", 12]])
def test_items_are_the_ids_of_the_units(ids):
    patterns = np.random.default_rng(0).random((500, 3)) < [0.1, 0.3, 0.6]
    rp.normalize(model := rp.Independent(3))
    evaluation = rp.evaluate(model, rp.Raster(patterns, unit_ids=ids))
    assert evaluation.rates().items.tolist() == ids
    a, b, c = ids
    assert evaluation.correlations().items.tolist() == [[a, b], [a, c], [b, c]]
