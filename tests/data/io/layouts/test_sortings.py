"""SpikeInterface, ALF, Axion, and the quality labels of any format."""

import struct

import numpy as np
import pandas as pd
import pytest
from lab import (
    SORTED_IDS,
    activity,
    assert_holds,
    axion_spike_list,
    new_nwb,
    save_nwb,
    spike_list,
    spikeinterface_folder,
    trains,
)

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

SEGMENTS = [activity(seed=0), activity(250, seed=1)]
VERDICTS = ["good", "noise", "good", "good", "mua"]


def test_spikeinterface_npz_with_two_segments(tmp_path):
    ids = ["c", "a", "e", "b", "d"]
    arrays = {"unit_ids": ids, "num_segment": [2], "sampling_frequency": [30_000.0]}
    for k, patterns in enumerate(SEGMENTS):
        times, neurons = spike_list(patterns)
        arrays[f"spike_indexes_seg{k}"] = np.round(times * 30_000).astype(np.int64)
        arrays[f"spike_labels_seg{k}"] = np.array(ids)[neurons]
    np.savez(tmp_path / "sorting.npz", **arrays)
    raster = rp.load_raster(tmp_path / "sorting.npz")
    assert_holds(raster, np.vstack(SEGMENTS), ids)
    assert np.bincount(raster.trials).tolist() == [400, 250]


def test_spikeinterface_folder_within_an_analyzer(tmp_path):
    folder = spikeinterface_folder(tmp_path / "sorting", SEGMENTS)
    for path in (folder, folder / "spikes.npy", tmp_path):
        assert_holds(rp.load_raster(path), np.vstack(SEGMENTS), SORTED_IDS)
    (folder / "properties").mkdir()
    np.save(folder / "properties" / "KSLabel.npy", ["mua"] * 4 + ["good"])
    assert rp.load_raster(folder).unit_ids == (15,)
    np.save(folder / "properties" / "quality.npy", VERDICTS)
    assert rp.load_raster(folder).unit_ids == (3, 11, 12)


def test_spikeinterface_store(tmp_path):
    zarr = pytest.importorskip("zarr")
    vector = np.load(spikeinterface_folder(tmp_path / "folder", SEGMENTS) / "spikes.npy")
    root = zarr.open_group(tmp_path / "a.zarr", attributes={"sampling_frequency": 3e4})
    root.create_array("unit_ids", data=np.array(list("abcde"), "T"))
    for field in ("sample_index", "unit_index"):
        root.create_array(f"spikes/{field}", data=vector[field])
    first = SEGMENTS[0].sum()
    root.create_array("spikes/segment_slices", data=np.int64([[0, first], [first, len(vector)]]))
    assert_holds(rp.load_raster(tmp_path / "a.zarr"), np.vstack(SEGMENTS), "abcde")


def alf(folder, labels):
    times, neurons = spike_list(activity())
    folder = folder / "alf" / "probe00"
    folder.mkdir(parents=True)
    np.save(folder / "spikes.times.npy", times)
    np.save(folder / "spikes.clusters.npy", neurons)
    np.save(folder.parent / "_ibl_trials.stimOn_times.npy", [1.0, 3.0])
    metrics = pd.DataFrame(
        {"cluster_id": range(5), "ks2_label": VERDICTS, "label": [1, 0, 1, 1, 0.6]}
    )
    if labels == "npy":
        np.save(folder / "clusters._phy_annotation.npy", [[2], [0], [3], [2], [1]])
    elif labels == "csv":
        metrics.to_csv(folder / "clusters.metrics.csv")
    else:
        pytest.importorskip("pyarrow")
        metrics.to_parquet(folder / "clusters.metrics.pqt")
    return folder.parents[1]


def nwb(folder):
    file = new_nwb()
    file.add_unit_column("quality", "the curator's verdict")
    for times, quality in zip(trains(activity()), VERDICTS, strict=True):
        file.add_unit(spike_times=times, quality=quality)
    return save_nwb(file, folder)


def table(_):
    times, neurons = spike_list(activity())
    return pd.DataFrame({"unit": neurons, "time": times, "group": np.array(VERDICTS)[neurons]})


def tsgroup(_):
    nap = pytest.importorskip("pynapple")
    units = dict(enumerate(map(nap.Ts, trains(activity()))))
    return nap.TsGroup(units, metadata={"quality": VERDICTS})


LABELLED = {
    "ALF metrics": lambda folder: alf(folder, "csv"),
    "ALF parquet": lambda folder: alf(folder, "pqt"),
    "ALF annotation": lambda folder: alf(folder, "npy"),
    "NWB": nwb,
    "table": table,
    "pynapple": tsgroup,
    "cells": lambda _: {
        "spikes": trains(activity()),
        "label": ["SU", "artifact", "SU", "SU", "MU"],
    },
    "codes": lambda _: {"spikes": trains(activity()), "cgs": [2, 0, 2, 2, 1]},
    "structs": lambda _: [
        {"times": t, "quality": q} for t, q in zip(trains(activity()), VERDICTS, strict=True)
    ],
}


@pytest.mark.parametrize("kind", LABELLED)
def test_clusters_applies_wherever_there_are_labels(tmp_path, kind):
    source, active = LABELLED[kind](tmp_path), activity()
    for options, kept in [
        ({}, [0, 2, 3]),
        ({"clusters": ["good", "mua"]}, [0, 2, 3, 4]),
        ({"clusters": "all"}, [0, 1, 2, 3, 4]),
        ({"units": [1, 0]}, [1, 0]),
    ]:
        assert_holds(rp.load_raster(source, **options), active[:, kept], kept)
    with pytest.raises(ValueError, match="3 good"):
        rp.load_raster(source, clusters="god")


def test_labels_that_cannot_be_followed_say_so():
    spikes = {"spikes": trains(activity())}
    with pytest.warns(UserWarning, match="no unit is good"):
        assert rp.load_raster(spikes | {"quality": ["mua"] * 4 + ["noise"]}).n_neurons == 4
    with pytest.warns(UserWarning, match="no quality labels"):
        rp.load_raster(spikes, clusters="mua")


def test_alf_trials_lie_above_the_probe(tmp_path):
    raster = rp.load_raster(alf(tmp_path, "csv"), events="stimOn_times", event_window=[0, 0.2])
    assert_holds(raster, activity()[np.r_[50:60, 150:160]][:, [0, 2, 3]])


def test_cluster_minus_one_is_no_unit():
    times, neurons = spike_list(activity())
    sorting = {"spike_times": times, "spike_clusters": np.array([0, 1, 2, 3, -1])[neurons]}
    with pytest.warns(UserWarning, match="unassigned"):
        assert_holds(rp.load_raster(sorting), activity()[:, :4], [0, 1, 2, 3])
    assert rp.load_raster(sorting, clusters="all").n_neurons == 5


@pytest.mark.parametrize(("dtype", "start"), [(np.int32, 71_560), (np.uint32, 143_150)])
def test_sample_numbers_that_overflowed(tmp_path, dtype, start):
    times, neurons = spike_list(activity(), start=start, bin_size=0.1)
    np.save(tmp_path / "spike_times.npy", (times * 30_000).astype(np.int64).astype(dtype))
    np.save(tmp_path / "spike_clusters.npy", neurons)
    with pytest.warns(UserWarning, match="overflowed"):
        raster = rp.load_raster(tmp_path, clusters="all", bin_size=0.1, sample_rate=30_000)
    assert_holds(raster, activity())


def test_axion_wells_are_separate_cultures(tmp_path):
    electrodes, active = ["A1_11", "A1_12", "A1_23", "B2_34", "B2_41"], activity()
    footer = [",,,,", "Well Information,,,,", "Well,A1,A2,B1,B2", "Concentration,1,2,5,10"]
    path = axion_spike_list(tmp_path / "spike_list.csv", active, electrodes, footer)
    with pytest.raises(ValueError, match="wells A1, B2"):
        rp.load_raster(path)
    for options in ({"variable": "A1"}, {"units": electrodes[:3]}):
        assert_holds(rp.load_raster(path, **options), active[:, :3], electrodes[:3])
    with pytest.warns(UserWarning, match="separate cultures"):
        rp.load_raster(path, units=electrodes)
    path.write_text(path.read_text().replace(",", ";").replace(".", ","), "utf-16")
    assert_holds(rp.load_raster(path, variable="A1"), active[:, :3])


def test_the_companion_files_of_macos(tmp_path):
    times, neurons = spike_list(activity())
    np.savetxt(tmp_path / "day1.res.1", np.round(times * 20_000), "%d")
    np.savetxt(tmp_path / "day1.clu.1", np.r_[5, neurons + 2], "%d")
    for path in list(tmp_path.iterdir()):
        path.with_name(f"._{path.name}").write_bytes(struct.pack(">II", 0x51607, 0x20000) * 9)
    assert_holds(rp.load_raster(tmp_path, sample_rate=20_000), activity())
    with pytest.raises(ValueError, match="macOS"):
        rp.load_raster(tmp_path / "._day1.res.1")


def test_a_curators_labels_come_before_a_classifiers(tmp_path):
    folder = spikeinterface_folder(tmp_path / "sorting", SEGMENTS)
    (properties := folder / "properties").mkdir()
    for name in ("bombcell_label", "classifier_label", "unitrefine_label"):
        np.save(properties / f"{name}.npy", ["noise", "sua", "mua", "mua", "sua"])
    assert rp.load_raster(folder).unit_ids == (7, 15)
    np.save(properties / "quality.npy", np.array(VERDICTS, object))
    with pytest.warns(UserWarning, match="'quality'.* pickled"):
        rp.load_raster(folder)
    np.save(properties / "quality.npy", VERDICTS)
    assert rp.load_raster(folder).unit_ids == (3, 11, 12)
    (properties / "quality.npy").unlink()
    for name, marks in {"accept": "10111", "reject": "01000", "mua": "00001"}.items():
        np.save(properties / f"{name}.npy", [mark == "1" for mark in marks])
    assert rp.load_raster(folder).unit_ids == (3, 11, 12)


def save_alf(folder, arrays, ending=""):
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in arrays.items():
        np.save(folder / f"{name}{ending}.npy", values)


def alf_spikes(patterns):
    return dict(zip(["spikes.times", "spikes.clusters"], spike_list(patterns), strict=True))


def test_alf_revisions(tmp_path):
    sorter, sortings = tmp_path / "alf/probe00/pykilosort", [activity(seed=k) for k in range(3)]
    folders = [sorter, sorter / "#2024-03-22#", sorter / "#2024-05-06#"]
    for folder, patterns in zip(folders, sortings, strict=True):
        save_alf(folder, alf_spikes(patterns))
    save_alf(sorter, {"clusters._phy_annotation": [2, 0, 2, 2, 1]})  # of the first sorting only
    save_alf(tmp_path / "alf", {"_ibl_trials.intervals": [[0.0, 1.0]]})
    save_alf(tmp_path / "alf/#2025-03-03#", {"_ibl_trials.intervals": [[1.0, 2.0]]})
    for path, patterns in [
        (tmp_path, sortings[2]),
        (sorter, sortings[2]),
        (folders[1], sortings[1]),
        (sorter / "spikes.times.npy", sortings[0][:, [0, 2, 3]]),
    ]:
        assert_holds(rp.load_raster(path, trials="trials"), patterns[50:100])
    save_alf(tmp_path / "alf/probe01/pykilosort/#2024-05-06#", alf_spikes(sortings[0]))
    with pytest.raises(ValueError, match=r"several.*probe00.pykilosort, alf.probe01.pykilosort\."):
        rp.load_raster(tmp_path)


def test_alf_parts_uuids_and_time_stamps_of_two_rows(tmp_path):
    uuid, spikes = ".a1b2c3d4-0000-4000-8000-0123456789ab", alf_spikes(activity())
    for k, rows in enumerate([slice(70), slice(70, None)]):
        save_alf(tmp_path, {name: v[rows] for name, v in spikes.items()}, f".part{k}{uuid}")
    wheel = {
        "_ibl_wheel.position": np.arange(901) / 50,
        "_ibl_wheel.timestamps": [[0, -1], [900, 8]],
    }
    save_alf(tmp_path, wheel, uuid)
    raster = rp.load_raster(tmp_path, covariates="wheel.position")
    assert_holds(raster, activity())
    expected = 2 * (raster.times + 0.01 + 1)
    np.testing.assert_allclose(raster.covariates["position"], expected, atol=1e-5)
