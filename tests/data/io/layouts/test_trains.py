"""A line, a column or a variable of spike times for each unit."""

import numpy as np
import pandas as pd
import pytest
from lab import (
    SORTED_IDS,
    activity,
    assert_holds,
    spike_list,
    suite2p_plane,
    trains,
    write_rows,
)

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")


def test_many_neurons_with_few_spikes(tmp_path):
    rng = np.random.default_rng(0)
    for counts in ([2, 2, 3, 1, 2, 4], [2, 1, 2, 2, 1, 2]):
        active = np.zeros((50, 30), dtype=np.uint8)
        for neuron, n_spikes in enumerate(counts * 5):
            active[rng.choice(50, n_spikes, replace=False), neuron] = 1
        path = write_rows(tmp_path / "a.csv", trains(active))
        with pytest.warns(UserWarning, match="trials of one neuron"):
            assert_holds(rp.load_raster(path, start=0, stop=1), active)
        assert_holds(rp.load_raster(path, start=0, stop=1, neuron_axis=0), active)


@pytest.mark.parametrize("start", [0.0, 30.0])
def test_rows_that_begin_with_the_units_id(tmp_path, start):
    ids = [12, 3, 7, 15, 11]
    rows = [[unit, *times] for unit, times in zip(ids, trains(activity(), start), strict=True)]
    for source in (write_rows(tmp_path / "a", rows), pd.DataFrame(rows).to_numpy()):
        assert_holds(rp.load_raster(source), activity(), ids)
    ticks = write_rows(
        tmp_path / "b", [[row[0], *np.int64(np.multiply(row[1:], 3e4))] for row in rows]
    )
    assert_holds(rp.load_raster(ticks, sample_rate=3e4), activity(), ids)


@pytest.mark.parametrize("index", [False, True])
def test_rows_below_the_header_that_pandas_writes(tmp_path, index):
    pd.DataFrame(map(pd.Series, trains(activity()))).to_csv(tmp_path / "a.csv", index=index)
    assert_holds(rp.load_raster(tmp_path / "a.csv"), activity())


def test_a_data_frame_with_a_row_for_each_unit():
    frame = pd.DataFrame({"spike_times": trains(activity()), "depth": range(5)}, index=SORTED_IDS)
    assert_holds(rp.load_raster(frame), activity(), SORTED_IDS)


def test_trains_outside_a_family_of_names_are_not_dropped_in_silence():
    names = ["3.10", "3.1", "1e3", "x", "y"]
    units = dict(zip(names, trains(activity()), strict=True))
    with pytest.warns(UserWarning, match=r"without \['1e3', 'x', 'y'\]"):
        rp.load_raster(units)
    assert_holds(rp.load_raster(units, variable="*"), activity(), names)


def test_a_named_index_is_a_column():
    times, neurons = spike_list(activity())
    frame = pd.DataFrame({"time": times, "unit": neurons})
    for index in ("unit", "time", ["unit", "time"]):
        assert_holds(rp.load_raster(frame.assign(depth=1.5).set_index(index)), activity())


def test_one_bad_value_does_not_drop_its_unit(tmp_path):
    rows = [times.tolist() for times in trains(activity())]
    units = {f"u{k}": row for k, row in enumerate(rows)}
    rows[0].insert(3, None)
    assert_holds(rp.load_raster(units), activity())
    rows[0][3] = "#VALUE!"
    with pytest.warns(UserWarning, match=r"without \['u0'\]"):
        rp.load_raster(units)
    with pytest.raises(ValueError, match="Line 1"):
        rp.load_raster(write_rows(tmp_path / "a.csv", rows))


def test_named_units_are_not_displaced(tmp_path):
    for k, times in enumerate(trains(activity())):
        np.savetxt(tmp_path / f"unit{k}.txt", times)
    suite2p_plane(tmp_path / "plane0")
    assert_holds(rp.load_raster(tmp_path), activity())
    assert_holds(rp.load_raster(tmp_path, trial_axis=0), activity())
