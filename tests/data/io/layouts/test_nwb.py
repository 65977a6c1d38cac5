"""The trials, events and stores of NWB files."""

import json

import numpy as np
import pytest
from lab import (
    BIN,
    activity,
    add_imaging,
    assert_holds,
    new_nwb,
    save_nwb,
    trains,
    zarr_nwb,
)
from pynwb import TimeSeries
from pynwb.ecephys import ElectricalSeries
from pynwb.event import EventsTable
from pynwb.misc import IntervalSeries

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


def test_a_series_says_whether_it_steps(tmp_path):
    nwb, samples = new_nwb(trains(activity())), {"data": [0.0, 1.0, 0.5], "timestamps": [0.0, 4, 8]}
    for continuity in ("step", "continuous"):
        nwb.add_acquisition(TimeSeries(continuity, unit="1", continuity=continuity, **samples))
    raster = rp.load_raster(save_nwb(nwb, tmp_path), covariates=["step", "continuous"])
    assert raster.covariates["step"].tolist() == [0] * 200 + [1] * 200
    line = np.interp(raster.times + BIN / 2, samples["timestamps"], samples["data"])
    np.testing.assert_allclose(raster.covariates["continuous"], line, atol=1e-6)


def test_each_channel_has_its_own_conversion(tmp_path):
    nwb = new_nwb(trains(activity()))
    group = nwb.create_electrode_group("shank", "shank", "CA1", nwb.create_device("probe"))
    for _ in range(2):
        nwb.add_electrode(group=group, location="CA1")
    scales = {"conversion": 0.5, "channel_conversion": [1.0, 4.0], "offset": 1.0}
    both = nwb.create_electrode_table_region([0, 1], "both")
    stored = np.full((801, 2), 10, np.int16)
    nwb.add_acquisition(ElectricalSeries("lfp", stored, both, rate=100.0, **scales))
    raster = rp.load_raster(save_nwb(nwb, tmp_path), covariates="lfp")
    assert np.unique(raster.covariates["lfp"], axis=0).tolist() == [[6, 21]]


@pytest.mark.parametrize("start", [0.0, 500.0])
def test_interval_series(tmp_path, start):
    active, nwb = activity(), new_nwb(trains(activity(), start))
    times = start + np.array([1.0, 2.0, 4.0, 6.0])
    nwb.add_acquisition(IntervalSeries("running", data=[1, -1, 1, -1], timestamps=times))
    nwb.add_acquisition(IntervalSeries("lights", data=[1, 2, -1, -2], timestamps=times))
    path, rows = save_nwb(nwb, tmp_path), np.r_[50:100, 200:300]
    for option in ("intervals", "trials"):
        assert_holds(rp.load_raster(path, **{option: "running"}), active[rows])
    onsets = rp.load_raster(path, events="running", event_window=[0, 0.2])
    assert_holds(onsets, active[np.r_[50:60, 200:210]])
    running, lights = rp.load_raster(path, covariates=["running", "lights"]).covariates.values()
    assert running.tolist() == np.isin(range(400), rows).tolist()
    assert lights.T.tolist() == [
        [0] * 50 + [1] * 150 + [0] * 200,
        [0] * 100 + [1] * 200 + [0] * 100,
    ]


@pytest.mark.filterwarnings("ignore:EnumData is experimental")
def test_enumerated_and_nested_columns(tmp_path):
    nwb = new_nwb()
    nwb.add_unit_column("quality", "the curator's verdict", enum=True)
    for times, quality in zip(trains(activity(400, 3)), ["good", "noise", "good"], strict=True):
        nwb.add_unit(spike_times=times, quality=quality)
    nwb.add_trial_column("side", "the side that was cued", enum=True)
    nwb.add_trial_column("bouts", "the licks of each bout", index=2)
    bouts = [[[0.2, 0.4], [0.8]], [[1.2]], [[2.2], [2.6]]]
    for k, side in enumerate("RLR"):
        nwb.add_trial(start_time=float(k), stop_time=k + 1.0, side=side, bouts=bouts[k])
    path = save_nwb(nwb, tmp_path)
    raster = rp.load_raster(path, events="bouts", event_window=[0, 0.1], labels="side")
    assert raster.unit_ids == (0, 2)
    assert "".join(raster.labels[::5]) == "RRRLRR"


def test_a_plain_column_whose_name_ends_in_index(tmp_path):
    nwb = new_nwb(trains(activity()))
    nwb.add_trial_column("image", "its name")
    nwb.add_trial_column("image_index", "its number")
    for k, image in enumerate("ab"):
        nwb.add_trial(start_time=float(k), stop_time=k + 1.0, image=image, image_index=7 - k)
    path = save_nwb(nwb, tmp_path)
    for column, labels in {"image": ["a", "b"], "image_index": [7, 6]}.items():
        assert rp.load_raster(path, trials="trials", labels=column).labels[::50].tolist() == labels


def test_several_labels_for_a_unit(tmp_path):
    nwb, tags = new_nwb(), [["accept"], ["accept", "mua"], ["noise", "reject"], [], ["accept"]]
    nwb.add_unit_column("curation_label", "the curator's tags", index=True)
    for times, labels in zip(trains(activity()), tags, strict=True):
        nwb.add_unit(spike_times=times, curation_label=labels)
    assert rp.load_raster(save_nwb(nwb, tmp_path)).unit_ids == (0, 4)


@pytest.mark.parametrize("is_imaging", [False, True])
def test_invalid_times_are_left_out(tmp_path, is_imaging):
    active, nwb = activity(), new_nwb(() if is_imaging else trains(activity()))
    if is_imaging:
        add_imaging(nwb, "events", active, rate=1 / BIN)
    nwb.add_invalid_time_interval(2.0, 3.01)
    path = save_nwb(nwb, tmp_path)
    with pytest.warns(UserWarning, match="51 of 400 bins .* left out"):
        raster = rp.load_raster(path)
    assert_holds(raster, active[np.r_[:100, 151:400]])
    assert len(raster.window(2)) == len(raster) - 2
    with pytest.warns(UserWarning, match="51 of 100 bins .* left out"):
        assert len(rp.load_raster(path, trials=[[1.5, 3.5]])) == 49
    with pytest.warns(UserWarning, match="invalid_times, and were kept"):
        assert_holds(rp.load_raster(path, intervals=[[0, 8]]), active)
