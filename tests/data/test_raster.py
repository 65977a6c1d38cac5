import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from scipy import sparse

from rp_torch.data import Raster, as_raster, check_patterns, synthetic


def numbered(n, **known):
    return Raster(np.zeros((n, 2)), times=np.arange(n), bin_size=1, **known)


@pytest.mark.parametrize("dtype", [bool, "u1", "u2", "u8", ">i4", ">f8", "f2"])
def test_awkward_arrays_become_tensors(matrix, dtype):
    array = matrix.astype(dtype)[::-1]
    array.flags.writeable = False
    assert_array_equal(check_patterns(array, 7), matrix[::-1])


def test_tensors_pass_through_and_other_containers_convert(matrix):
    x = torch.ones(2, 3, 4, requires_grad=True)
    assert check_patterns(x, 4) is x
    for container in (matrix.tolist(), sparse.csc_array(matrix), Raster(matrix)):
        assert_array_equal(as_raster(container, 7).patterns, matrix)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([[1, -1]], "±1"),
        ([[0, 256]], "counts up to 256"),
        ([[0, np.nan]], "NaN"),
        ([[0, 0.5]], "Threshold"),
        ([[0, 1, 0]], "n_neurons=3"),
        ([[0, 1, 0], [0, 1, 0]], "Transpose"),
        ([], "empty"),
    ],
)
def test_bad_patterns_name_their_cause(convert, x, message):
    with pytest.raises(ValueError, match=message):
        check_patterns(convert(x), 2)


@pytest.mark.parametrize("by", [None, "random"])
def test_a_split_is_a_seeded_partition_in_time_order(by):
    train, test = numbered(4000).split(0.25, by=by, seed=0)
    assert len(test) == 1000
    assert_array_equal(np.sort(np.r_[train.times, test.times]), np.arange(4000))
    assert (np.diff(train.times) > 0).all()
    assert_array_equal(test.times, numbered(4000).split(0.25, by=by, seed=0)[1].times)
    assert len(train.split(0.1, by=by, seed=1)[1]) == 300


def test_blocks_are_few_and_spread_over_the_recording():
    test = numbered(4000).split(seed=0)[1]
    assert (np.diff(test.times) > 1).sum() <= 9
    assert_array_equal(np.histogram(test.times, 10, (0, 4000))[0], 100)


def test_trials_are_held_out_whole_and_by_label():
    trials = np.repeat(np.arange(24), 5)
    labels = np.where(trials < 8, "left", "right")
    train, test = numbered(120, trials=trials, labels=labels).split(seed=3)
    assert not set(train.trials) & set(test.trials)
    assert_array_equal(np.unique(test.labels, return_counts=True)[1], [10, 20])


def test_windows_cross_neither_trials_nor_gaps(matrix):
    raster = Raster(matrix, trials=np.arange(120) // 10)[np.arange(120) != 4].window(3)
    starts = [i for i in range(120) if i % 10 < 8 and not i <= 4 < i + 3]
    assert_array_equal(raster.patterns, [matrix[i : i + 3].ravel() for i in starts])
    assert raster.unit_ids[7] == "0@1"


def test_rebinning_merges_within_trials(matrix):
    raster = Raster(matrix, bin_size=0.01, trials=np.arange(120) // 10).rebin(0.03)
    expected = matrix.reshape(12, 10, 7)[:, :9].reshape(36, 3, 7).max(axis=1)
    assert_array_equal(raster.patterns, expected)
    assert len(raster.window(3)) == 12
    with pytest.raises(ValueError, match="whole multiple"):
        raster.rebin(0.04)


def test_units_are_selected_by_id(matrix):
    raster = Raster(matrix, unit_ids=np.arange(10, 17)).select([12, 10])
    assert raster.unit_ids == (12, 10)
    assert_array_equal(raster.patterns, matrix[:, [2, 0]])
    assert not Raster(matrix).has_unit_names
    with pytest.raises(ValueError, match=r"no units \[11\]"):
        raster.select([11])


def test_the_synthetic_population_is_seeded_and_bursts():
    raster = synthetic(n_patterns=20_000)
    assert torch.equal(raster.patterns, synthetic(n_patterns=20_000).patterns)
    x = raster.patterns.numpy()
    assert 1 < x.mean() / raster.bin_size < 6
    assert x.sum(axis=1).var() > 2 * x.var(axis=0).sum()


def test_an_unseeded_split_follows_torch():
    def held_out(seed):
        torch.manual_seed(seed)
        return numbered(4000).split()[1].times.tolist()

    assert held_out(1) == held_out(1) != held_out(2)


@pytest.mark.parametrize("by", [None, "blocks", "random"])
@pytest.mark.parametrize("spacing", [4, 10, 10.37, 24])
def test_no_time_is_in_both_parts_when_trials_overlap(by, spacing):
    times = (spacing * np.arange(40)[:, None] + np.arange(30)).ravel()
    raster = Raster(np.zeros((1200, 2)), bin_size=1, times=times, trials=np.arange(1200) // 30)
    with pytest.warns(UserWarning, match="overlap"):
        train, test = raster.split(by=by, seed=0)
    assert np.abs(train.times[:, None] - test.times).min() > 0.99
    assert len(test) == 300
    assert by or len(train) > 300


def test_trials_timed_from_their_own_onsets_do_not_overlap():
    times = np.concatenate([np.arange(-k, 20 - k) for k in range(12)])
    raster = Raster(np.zeros((240, 2)), bin_size=1, times=times, trials=np.arange(240) // 20)
    assert [len(part) for part in raster.split(seed=0)] == [180, 60]


def test_runs_end_at_gaps_and_trials_but_not_at_labels():
    raster = numbered(8, trials=[0] * 6 + [1] * 2, labels=list("abababab"))[np.arange(8) != 2]
    assert raster.runs.tolist() == [0, 0, 1, 1, 1, 2, 2]


def test_scattered_bins_and_windows_have_no_past():
    raster = numbered(1000)
    shuffled = raster[np.random.default_rng(0).permutation(1000)]
    for part in (*raster.split(0.01, by="random", seed=0), shuffled, raster.window(2)):
        with pytest.raises(ValueError, match="leak"):
            part.check_past()
    for part in (raster, *raster.split(seed=0), numbered(1000, trials=np.arange(1000) // 2)):
        part.check_past()
