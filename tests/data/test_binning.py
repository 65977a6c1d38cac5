import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rp_torch.data import bin_spikes, load_raster


@given(
    rate=st.sampled_from([1000, 20_000, 30_000, 32_552]),
    width=st.integers(1, 3000),
    offset=st.integers(-1000, 10**6),
    spikes=st.lists(st.tuples(st.integers(0, 50), st.integers(-1, 1)), min_size=1, max_size=30),
    in_samples=st.booleans(),
)
def test_binning_agrees_with_integer_arithmetic(rate, width, offset, spikes, in_samples):
    samples = np.array([(offset + edge) * width + nudge for edge, nudge in spikes])
    if in_samples:
        raster = bin_spikes([samples], width / rate, sample_rate=rate)
    else:
        raster = bin_spikes([samples / rate], width / rate, time_unit="s")
    bins = samples // width
    assert_array_equal(raster.patterns[:, 0], np.bincount(bins - bins.min()) > 0)
    assert raster.times[0] == pytest.approx(bins.min() * width / rate)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_edge_starts_its_own_bin(dtype):
    assert bin_spikes([(np.arange(100_000) / 50).astype(dtype)]).patterns.all()


def test_start_stop_and_intervals():
    train = [0.005, 0.03, 0.07, 0.1, 0.55]
    assert bin_spikes([train], start=0.01, stop=0.1).patterns[:, 0].tolist() == [0, 1, 0, 1]
    raster = bin_spikes([train], intervals=[[0.5, 0.56], [0.02, 0.06], [0.04, 0.08]])
    assert raster.patterns[:, 0].tolist() == [1, 0, 1, 0, 0, 1]
    assert len(raster.window(2)) == 4


def test_events_make_labelled_trials_that_may_overlap():
    raster = bin_spikes(
        {"a": [1.0, 1.03]}, events=[1.0, 1.02], event_window=(-0.02, 0.04), labels=["x", "y"]
    )
    assert raster.patterns[:, 0].tolist() == [0, 1, 1, 1, 1, 0]
    assert raster.labels.tolist() == list("xxxyyy")
    assert raster.unit_ids == ("a",)


def test_times_that_are_not_seconds_are_noticed(spikes):
    milliseconds = [train * 1000 for train in spikes.trains]
    with pytest.raises(ValueError, match="sample_rate"):
        bin_spikes(spikes.samples)
    with pytest.raises(ValueError, match="time_unit='ms'"):
        load_raster(milliseconds)
    assert_array_equal(bin_spikes(milliseconds, time_unit="ms"), spikes.raster)


@pytest.mark.parametrize(
    ("trains", "options", "message"),
    [
        ([[0.5, 1e12]], {}, "max_gigabytes"),
        ([[], []], {}, "no spikes"),
        ([[0.5, np.inf]], {}, "infinite"),
        ([0.1, 0.2], {}, "for each unit"),
        ([[0.5]], {"bin_size": 0}, "bin_size"),
        ([[0.5]], {"start": 3}, "Not one whole bin"),
        ([[0.5]], {"events": [0.5]}, "event_window"),
        ([[0.5]], {"trials": [[0, 1]], "labels": [1, 2]}, "labels"),
    ],
)
def test_bad_spikes_and_options(trains, options, message):
    with pytest.raises(ValueError, match=message):
        bin_spikes(trains, **options)


def test_neo_objects(spikes):
    neo = pytest.importorskip("neo")
    block = neo.Block()
    for _ in range(2):
        block.segments.append(segment := neo.Segment())
        for k, train in enumerate(spikes.trains):
            segment.spiketrains.append(neo.SpikeTrain(train * 1e3, 1e5, units="ms", name=f"u{k}"))
    whole = bin_spikes(spikes.trains, start=0, stop=100)
    assert_array_equal(bin_spikes(segment), whole)
    raster = load_raster(block)
    assert_array_equal(raster, np.tile(whole, (2, 1)))
    assert raster.unit_ids[1] == "u1"


def test_pynapple_objects(spikes):
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup({k + 3: nap.Ts(train) for k, train in enumerate(spikes.trains)})
    raster = load_raster(group)
    assert_array_equal(raster, spikes.raster)
    assert raster.unit_ids == (3, 4, 5, 6, 7, 8)
    assert len(bin_spikes(group, intervals=nap.IntervalSet([1, 5], [2, 7]))) == 150


def test_pynapple_counts_keep_their_bins_and_names(matrix):
    nap = pytest.importorskip("pynapple")
    frame = nap.TsdFrame(t=3.005 + np.arange(120) / 100, d=matrix, columns=list("abcdefg"))
    raster = load_raster(frame)
    np.testing.assert_array_equal(raster, matrix)
    assert (raster.unit_ids, raster.bin_size) == (tuple("abcdefg"), 0.01)
    assert raster.times[0] == pytest.approx(3)
