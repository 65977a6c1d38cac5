"""The trials, events and stores of NWB files."""

import json

import numpy as np
import pytest
from lab import (
    BIN,
    activity,
    assert_holds,
    new_nwb,
    save_nwb,
    trains,
    zarr_nwb,
)
from pynwb.event import EventsTable

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")


def test_overlapping_trials_do_not_leak_into_the_test_set(tmp_path):
    nwb = new_nwb(trains(activity(1200)))
    for k in range(20):
        nwb.add_trial(start_time=float(k), stop_time=k + 3.0)
    with pytest.warns(UserWarning, match="overlap"):
        parts = rp.load_raster(save_nwb(nwb, tmp_path), trials="trials").split(seed=0)
    assert not np.isin(*(np.round(part.times / BIN) for part in parts)).any()


def test_ragged_columns(tmp_path):
    nwb = new_nwb(trains(activity()))
    nwb.add_trial_column("cues", "what was presented", index=True)
    nwb.add_trial_column("licks", "their times", index=True)
    for k, cues in enumerate([["left"], ["left", "laser"], [], ["right"]]):
        licks = [[0.2, 0.6], [], [2.4], [3.2]][k]
        nwb.add_trial(start_time=float(k), stop_time=k + 1.0, cues=cues, licks=licks)
    path = save_nwb(nwb, tmp_path)
    raster = rp.load_raster(path, trials="trials", labels="cues")
    assert raster.labels[::50].tolist() == ["left", "left+laser", "", "right"]
    raster = rp.load_raster(path, events="licks", event_window=[0, 0.1], labels="cues")
    assert raster.labels[::5].tolist() == ["left", "left", "", "right"]


def test_events_that_are_nan_in_some_trials(tmp_path):
    active, nwb = activity(), new_nwb(trains(activity()))
    nwb.add_trial_column("go_time", "NaN in aborted trials")
    nwb.add_trial_column("side", "the side that was cued")
    for k, side in enumerate("LRRLRLLR"):
        go = np.nan if k in (2, 5) else k + 0.2
        nwb.add_trial(start_time=float(k), stop_time=k + 1.0, go_time=go, side=side)
    path = save_nwb(nwb, tmp_path)
    with pytest.warns(UserWarning, match="2 of the 8 trials have NaN"):
        raster = rp.load_raster(path, events="go_time", event_window=[0, 0.4], labels="side")
    assert_holds(raster, np.vstack([active[50 * k + 10 : 50 * k + 30] for k in (0, 1, 3, 4, 6, 7)]))
    assert "".join(raster.labels[::20]) == "LRLRLR"


def test_events_table(tmp_path):
    active, nwb = activity(), new_nwb(trains(activity()))
    rewards = EventsTable(name="rewards", description="drops of water")
    for time in (1.0, 3.0, 6.0):
        rewards.add_row(timestamp=time)
    nwb.add_events_table(rewards)
    raster = rp.load_raster(save_nwb(nwb, tmp_path), events="rewards", event_window=[0, 0.4])
    assert_holds(raster, np.vstack([active[k : k + 20] for k in (50, 150, 300)]))


def test_zarr_is_read_but_never_unpickled(tmp_path):
    pytest.importorskip("zarr")
    root = zarr_nwb(tmp_path / "recording.nwb", trains(activity()))
    assert_holds(rp.load_raster(root), activity())
    path = root / "units" / "spike_times" / ".zarray"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ValueError, match="pickled"):
        rp.load_raster(root)


def test_only_the_chosen_units_limit_what_was_observed(tmp_path):
    nwb = new_nwb()
    nwb.add_unit_column("quality", "the curator's verdict")
    for times, quality, stop in zip(
        trains(activity(400, 2)), ["good", "noise"], [8.0, 1.0], strict=True
    ):
        nwb.add_unit(spike_times=times, quality=quality, obs_intervals=[[0.0, stop]])
    raster = rp.load_raster(save_nwb(nwb, tmp_path), intervals="obs_intervals")
    assert_holds(raster, activity(400, 2)[:, :1])
