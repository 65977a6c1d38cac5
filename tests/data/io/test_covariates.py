"""Covariates that are read with the recording."""

import pickle

import h5py
import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
from lab import (
    BIN,
    activity,
    assert_holds,
    cell_array,
    new_nwb,
    save_nwb,
    spike_list,
    trains,
    write_rows,
)
from numpy.testing import assert_allclose, assert_array_equal
from pynwb.behavior import Position
from scipy.io import loadmat, savemat

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

ACTIVE = activity()
CENTRES = BIN * (np.arange(400) + 0.5)
T = np.arange(-2, 260) / 31  # a camera's clock


def speed(times):
    return 3 + 0.25 * times  # which interpolation gives exactly


def test_nwb_series_and_trial_columns(tmp_path):
    nwb = new_nwb(trains(ACTIVE))
    running = pynwb.TimeSeries(
        name="speed", data=speed(T) * 100, unit="m/s", conversion=0.01, timestamps=T
    )
    nwb.add_acquisition(running)
    nwb.add_acquisition(
        pynwb.TimeSeries(name="pupil", data=-speed(T), unit="mm", timestamps=running)
    )
    position = Position()
    position.create_spatial_series(
        "xy", np.c_[speed(T), T], "corner", rate=31.0, starting_time=T[0]
    )
    nwb.create_processing_module("behavior", "tracking").add(position)
    nwb.add_trial_column("side", "the side that was cued")
    for k, side in enumerate("LRRL"):
        nwb.add_trial(start_time=2.0 * k, stop_time=2.0 * k + 1, side=side)
    path = save_nwb(nwb, tmp_path)

    found = rp.load_raster(
        path, covariates=["speed", "acquisition/pupil/data", "Position"]
    ).covariates
    assert_allclose(found["speed"], speed(CENTRES), rtol=1e-6)
    assert_allclose(found["pupil"], -speed(CENTRES))
    assert_allclose(found["Position"], np.c_[speed(CENTRES), CENTRES])
    raster = rp.load_raster(
        path, trials="trials", covariates={"cue": "side", "v": "speed"}, start=1.5
    )
    assert "".join(raster.covariates["cue"][::50]) == "RRL"
    assert_allclose(raster.covariates["v"], speed(raster.times + BIN / 2), rtol=1e-6)
    with pytest.warns(UserWarning, match="200 of 400 bins lack 'side'"):
        assert "".join(rp.load_raster(path, covariates="side").covariates["side"][::50]) == "LRRL"
    with pytest.raises(ValueError, match=r"covariates='sped'.*acquisition/speed"):
        rp.load_raster(path, covariates=["sped"])


BESIDE_SPIKES = {
    "a vector of times": {"speed": speed(T), "t": T},
    "one of several clocks": {"speed": speed(T), "speed_time": T, "lfp_time": T * 2},
    "a first column": {"speed": np.c_[T, speed(T)]},
    "a first row": {"speed": np.r_[[T], [speed(T)]]},
    "a struct": {"speed": {"time_ms": T * 1e3, "data": speed(T)}},
    "a row for each bin": {"speed": speed(CENTRES)},
}


@pytest.mark.parametrize("kind", BESIDE_SPIKES)
@pytest.mark.parametrize("rate", [1, 30_000])
def test_variables_beside_spike_times(tmp_path, kind, rate):
    spikes = {"spikes": cell_array([times * rate for times in trains(ACTIVE)])}
    savemat(tmp_path / "a.mat", spikes | BESIDE_SPIKES[kind])
    raster = rp.load_raster(tmp_path / "a.mat", covariates=["speed"], sample_rate=rate)
    assert_holds(raster, ACTIVE)
    assert_allclose(raster.covariates["speed"], speed(CENTRES))


def test_rows_follow_a_matrix_through_cutting_and_merging(tmp_path):
    variables = {"x": ACTIVE.T, "speed": speed(CENTRES), "choice": ACTIVE[:, :2]}
    np.savez(tmp_path / "a.npz", **variables)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(variables)
    for name in ("a.npz", "a.h5"):
        options = {"matrix_bin_size": BIN, "bin_size": 2 * BIN, "start": 2}
        raster = rp.load_raster(tmp_path / name, covariates=["speed", "choice"], **options)
        assert_allclose(raster.covariates["speed"], speed(raster.times + BIN))
        assert_array_equal(rp.load_raster(raster).covariates["speed"], raster.covariates["speed"])
    with pytest.raises(ValueError, match=r"399 rows.*400"):
        rp.load_raster(variables | {"speed": CENTRES[1:]}, variable="x", covariates="speed")


def test_covariates_of_trials():
    steps = np.arange(400).reshape(4, 100)
    variables = {"x": ACTIVE.reshape(4, 100, 5), "a": steps.T, "b": [7, 8, 9, 7], "c": steps[0]}
    found = rp.load_raster(
        variables, neuron_axis=2, trial_axis=0, covariates=list("abc")
    ).covariates
    assert_array_equal(found["a"], np.arange(400))
    assert_array_equal(found["b"], np.repeat([7, 8, 9, 7], 100))
    assert_array_equal(found["c"], np.arange(400) % 100)


def test_a_column_of_the_same_table_is_no_neuron(tmp_path):
    frame = pd.DataFrame(ACTIVE, columns=list("abcde")).assign(speed=speed(CENTRES))
    frame.insert(0, "time_ms", 20 * np.arange(400))
    frame.to_csv(tmp_path / "a.csv", index=False)
    pynapples = nap.TsdFrame(CENTRES, frame.to_numpy()[:, 1:], columns=frame.columns[1:])
    for source in (frame, tmp_path / "a.csv", pynapples):
        raster = rp.load_raster(source, covariates=["speed"])
        assert_holds(raster, ACTIVE, "abcde")
        assert_allclose(raster.covariates["speed"], speed(CENTRES))


def test_a_table_beside_the_spikes(tmp_path):
    path = write_rows(tmp_path / "spikes.csv", zip(*spike_list(ACTIVE), strict=True))
    pd.DataFrame({"time": T, "speed": speed(T), "x": -T}).to_csv(tmp_path / "track.csv")
    assert list(rp.load_raster(path, covariates="track.csv").covariates) == ["speed", "x"]
    whole = rp.load_raster(path, covariates={"both": tmp_path / "track.csv"})
    assert_allclose(whole.covariates["both"], np.c_[speed(CENTRES), -CENTRES])
    assert_allclose(rp.load_raster(path, covariates=["track.csv:x"]).covariates["x"], -CENTRES)
    with pytest.warns(UserWarning, match=r"'track\.csv:x'"):
        assert_allclose(rp.load_raster(path, covariates=["x"]).covariates["x"], -CENTRES)
    write_rows(tmp_path / "late.csv", zip(T + 100, T, strict=True))
    with pytest.raises(ValueError, match=r"^spikes.csv: The covariate .* do not overlap"):
        rp.load_raster(path, covariates=["late"])


def test_pynapple_objects():
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, trains(ACTIVE)))))
    raster = rp.load_raster(group, covariates={"speed": nap.Tsd(T, speed(T))})
    assert_allclose(raster.covariates["speed"], speed(CENTRES))
    with pytest.raises(ValueError, match="in a dict"):
        rp.load_raster(group, covariates=[nap.Tsd(T, T)])


@pytest.mark.parametrize("bin_size", [None, 0.01])
def test_head_direction(recordings, bin_size):
    path = recordings / "dataHD.mat"
    options = {"matrix_bin_size": bin_size, "bin_size": 0.01}
    with pytest.warns(UserWarning, match="clipped"):
        raster = rp.load_raster(path, variable="Qrun", covariates={"angle": "angRun"}, **options)
    assert (len(raster), raster.patterns.count_nonzero()) == (212_078, 160_701)
    assert_array_equal(
        raster.covariates["angle"], loadmat(path, variable_names="angRun")["angRun"][:, 1]
    )


@pytest.fixture
def spikes_file(tmp_path):
    return write_rows(tmp_path / "spikes.csv", zip(*spike_list(ACTIVE), strict=True))


@pytest.mark.parametrize(
    ("clock", "options"),
    [
        ({"time": T * 1e3}, {"covariate_time_unit": "ms"}),
        ({"time": T / 60}, {"covariate_time_unit": {"speed": "min"}}),
        ({"time": T * 30_000}, {"frame_rate": 30_000}),
        ({"frame": np.arange(-2, 260)}, {"frame_rate": 31}),
        ({"time": T + 3}, {"covariate_offset": -3}),
    ],
)
def test_another_clock_is_doubted_until_it_is_stated(spikes_file, clock, options):
    pd.DataFrame(clock | {"speed": speed(T)}).to_csv(spikes_file.with_name("a.csv"), index=False)
    with pytest.warns(UserWarning, match="another unit|bins lack") as said:
        rp.load_raster(spikes_file, covariates="a.csv")
    assert "another unit" in str(said[0].message)
    found = rp.load_raster(spikes_file, covariates="a.csv", **options)
    assert_allclose(found.covariates["speed"], speed(CENTRES))


@pytest.mark.parametrize(
    ("clock", "options"),
    [
        ({"time_min": T / 60}, {}),
        ({"time": np.where(np.arange(262) == 9, np.nan, T)}, {}),
        ({}, {"frame_rate": 31, "covariate_offset": T[0]}),
    ],
)
def test_minutes_a_lost_time_and_no_times(spikes_file, clock, options):
    pd.DataFrame(clock | {"speed": speed(T)}).to_csv(spikes_file.with_name("a.csv"), index=False)
    found = rp.load_raster(spikes_file, covariates="a.csv", **options)
    assert_allclose(found.covariates["speed"], speed(CENTRES))


def write_poses(path, animals=()):
    """As DeepLabCut's data frame is stored by pandas. Frame 100 of the nose is unlikely."""
    levels = [["net"], *([animals] if animals else []), ["nose", "tail"], ["x", "y", "likelihood"]]
    names = ["scorer", *["individuals"] * bool(animals), "bodyparts", "coords"]
    columns, times = pd.MultiIndex.from_product(levels, names=names), np.arange(250) / 31
    values = np.column_stack([speed(times) + k for k in range(len(columns))])
    values[:, 2::3] = 0.99
    values[100, 2] = 0.1
    if path.suffix == ".csv":
        return pd.DataFrame(values, columns=columns).to_csv(path)
    with h5py.File(path, "w") as file:
        group = file.create_group("df_with_missing")
        if path.stem == "fixed":
            group.update(axis1=np.arange(250), block0_values=values)
            for k, (level, codes) in enumerate(zip(columns.levels, columns.codes, strict=True)):
                group[f"block0_items_level{k}"] = np.array(list(level), "S")
                group[f"block0_items_label{k}"] = codes
            return None
        fields = [("index", "i8"), ("values_block_0", "f8", len(columns))]
        group["table"] = np.array(list(enumerate(values)), fields)
        group.attrs["pandas_type"] = np.bytes_("frame_table")
        group["table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(list(columns), 0))


@pytest.mark.parametrize("file", ["pose.csv", "table.h5", "fixed.h5"])
@pytest.mark.parametrize("animals", [(), ("a", "b")])
def test_deeplabcut(spikes_file, file, animals):
    write_poses(spikes_file.with_name(file), animals)
    own = f"{file}:{'a.' * bool(animals)}"
    named = {"xy": f"{own}nose", "y": f"{own}tail.y"}
    with pytest.raises(ValueError, match="frame rate"):
        rp.load_raster(spikes_file, covariates=named)
    with pytest.raises(ValueError, match=r"one of its points.*tail"):
        rp.load_raster(spikes_file, covariates=f"{file}:ear", frame_rate=31)
    with pytest.warns(UserWarning, match="likelihood below 0.6 in 1 of 250"):
        rp.load_raster(spikes_file, covariates=named, frame_rate=31)
    with pytest.warns(UserWarning, match="another unit"):
        rp.load_raster(spikes_file, covariates=named, frame_rate=20, min_likelihood=0)
    with pytest.warns(UserWarning, match="3 of 400 bins lack 'xy' and"):
        found = rp.load_raster(spikes_file, covariates=named, frame_rate=31, min_likelihood=0.5)
    expected = speed(found.times + BIN / 2)
    assert_allclose(found.covariates["xy"], np.c_[expected, expected + 1])
    assert_allclose(found.covariates["y"], expected + 4)


def test_the_headings_of_poses_run_no_code(spikes_file):
    write_poses(path := spikes_file.with_name("table.h5"))
    with h5py.File(path, "a") as file:
        file["df_with_missing/table"].attrs["values_block_0_kind"] = pickle.dumps(range(3), 0)
    with pytest.raises(ValueError, match="pickled objects"):
        rp.load_raster(spikes_file, covariates="table.h5", frame_rate=31)
