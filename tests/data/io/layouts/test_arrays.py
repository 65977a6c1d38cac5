"""MATLAB, NumPy and HDF5 files, and arrays in memory."""

import logging
import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import savemat

from rp_torch.data import load_raster
from rp_torch.data.io.formats import hdf5
from rp_torch.data.io.tree import cells


def structs(**fields):
    return np.rec.fromarrays([cells(list(v)) for v in fields.values()], names=list(fields))


def write_v73(group, name, value):
    """MATLAB's layout: transposed, with cells and struct arrays as references into #refs#."""

    def references(name, items, parent):
        store = group.file.require_group("#refs#")
        made = []
        for item in items.flat:
            made.append(write_v73(store, f"r{next(counter)}", item).ref)
        made = np.array(made, dtype=h5py.ref_dtype).reshape(np.atleast_2d(items).shape)
        return parent.create_dataset(name, data=made.T)

    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, item in value.items():
            write_v73(node, key, item)
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    elif sparse.issparse(value):
        node, kind, value = group.create_group(name), "double", value.tocsc()
        node.update(data=value.data, ir=np.uint64(value.indices), jc=np.uint64(value.indptr))
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif (value := np.asarray(value)).dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            references(field, value[field], node)
    elif value.dtype == object:
        node, kind = references(name, value, group), "cell"
    elif value.size == 0:
        node, kind = group.create_dataset(name, data=np.uint64([0, 0])), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T * 1.0), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


counter = iter(range(10**9))


@pytest.fixture(params=["v5", "v7.3"])
def mat(request, tmp_path):
    def save(variables):
        path = tmp_path / "recording.mat"
        if request.param == "v5":
            savemat(path, variables)
        else:
            with h5py.File(path, "w", userblock_size=512) as file:
                for name, value in variables.items():
                    write_v73(file, name, value)
        return path

    return save


def padded(trains, filler):
    return np.array([np.r_[t, np.full(500 - len(t), filler)] for t in trains])


NOISE = np.random.default_rng(2).normal(size=(6, 40))
EMPTY = np.empty((0, 0))
SPIKE_LAYOUTS = {
    "cells": lambda s: {"data": cells(s.trains), "waveforms": NOISE, "fs": 3e4},
    "unsorted": lambda s: {"data": cells([t[::-1] for t in s.trains])},
    "samples": lambda s: {"data": cells(s.samples), "Fs": 3e4},
    "milliseconds": lambda s: {"spike_times_ms": cells([t * 1e3 for t in s.trains])},
    "structs": lambda s: {"u": structs(t=s.trains, shape=NOISE, depth=range(6))},
    "nested": lambda s: {
        "spikes": cells(
            [
                EMPTY,
                cells(
                    [
                        cells([{"time": t} for t in s.trains[:4]] + [EMPTY]),
                        EMPTY,
                        cells([EMPTY] + [{"time": t} for t in s.trains[4:]]),
                    ]
                ),
            ]
        )
    },
    "first column": lambda s: {"c": cells([{"data": np.c_[t, t**0.5, -t]} for t in s.trains])},
    "electrodes by units": lambda s: {"c": cells([*s.trains, EMPTY, EMPTY]).reshape(2, 4)},
    "NaN padding": lambda s: {"x": padded(s.trains, np.nan).T},
    "zero padding": lambda s: {"x": padded(s.trains, 0)},
    "parallel": lambda s: {"sp": {"st": s.times, "clu": s.units, "amps": s.times[::-1] ** 2}},
    "beside a map": lambda s: {"EVENTS": cells(s.trains), "MAP": np.eye(10)},
    "with amplitudes": lambda s: {"x": np.c_[s.all_samples, s.units, np.cos(s.times)], "fs": 3e4},
    "two columns": lambda s: {"x": np.c_[s.times, s.units]},
    "variable a unit": lambda s: (
        {f"sig00{k}a": t for k, t in enumerate(s.trains)} | {"on": [1.5, 4]}
    ),
    "several clocks": lambda s: {
        "spikes": {
            "ts": cells(s.samples),
            "times": cells(s.trains),
            "spindices": np.c_[s.times, s.units],
        }
    },
}


@pytest.mark.parametrize("layout", SPIKE_LAYOUTS)
def test_spike_times_in_matlab(mat, spikes, layout):
    assert_array_equal(load_raster(mat(SPIKE_LAYOUTS[layout](spikes))), spikes.raster)


MATRIX_LAYOUTS = {
    "logical": lambda m: {"x": m.T.astype(bool)},
    "sparse": lambda m: {"x": sparse.csc_array(m.T * 1.0)},
    "with others": lambda m: {"r": {"x": m, "stimulus": m[:, :2], "t": np.arange(120), "w": NOISE}},
    "time column": lambda m: {"x": np.c_[np.arange(120) / 50, m]},
    "three axes": lambda m: {"x": m.reshape(4, 30, 7).transpose(0, 2, 1)},
    "uneven trials": lambda m: {"x": cells([m[:5], m[5:13], m[13:]])},
    "cell a neuron": lambda m: {"x": cells(list(m.T))},
}


@pytest.mark.parametrize("layout", MATRIX_LAYOUTS)
def test_matrices_in_matlab(mat, matrix, layout):
    assert_array_equal(load_raster(mat(MATRIX_LAYOUTS[layout](matrix))), matrix)


def test_trials_keep_their_labels_and_units_their_names(mat, matrix, spikes):
    trials = structs(data=matrix.reshape(4, 30, 7), condition=["up", "down"] * 2)
    assert load_raster(mat({"D": trials})).labels[::30].tolist() == ["up", "down"] * 2
    path = mat({"times": cells(spikes.trains), "unit_names": cells(list("abcdef"))})
    assert load_raster(path, units=["c", "a"]).unit_ids == ("c", "a")


def test_a_grid_of_neurons_and_trials_asks_for_its_axis(mat):
    path = mat({"x": cells([np.array([0.01, 0.03 + 0.02 * k]) for k in range(6)]).reshape(2, 3)})
    with pytest.raises(ValueError, match="neuron_axis"):
        load_raster(path)
    raster = load_raster(path, neuron_axis=0)
    assert raster.patterns.shape == (21, 2)
    assert raster.patterns[raster.trials == 1, 1].tolist() == [1, 0, 0, 0, 0, 1, 0]


def test_a_grid_of_neurons_conditions_and_repeats(mat):
    path = mat(
        {"x": cells([np.array([0.01, 0.03 + 0.02 * k]) for k in range(12)]).reshape(2, 3, 2)}
    )
    raster = load_raster(path, neuron_axis=0)
    assert raster.patterns.shape == (6 * 13, 2)
    assert np.flatnonzero(raster.patterns[raster.trials == 5, 1]).tolist() == [0, 12]


def test_several_candidates_are_listed(mat, matrix, spikes):
    path = mat({"before": matrix, "after": matrix[:60]})
    with pytest.raises(ValueError, match=r"variable.*'after' \(60 × 7"):
        load_raster(path)
    assert_array_equal(load_raster(path, variable="after"), matrix[:60])
    day = cells([cells(spikes.trains[:2]), cells(spikes.trains[2:])])
    path = mat({"days": cells([day, day])})
    with pytest.warns(UserWarning, match="recorded together"):
        load_raster(path)
    assert_array_equal(load_raster(path, variable="days{2}"), spikes.raster)


def test_numpy_hdf5_and_folders(tmp_path, spikes, matrix):
    np.save(tmp_path / "a.npy", matrix.T)
    sparse.save_npz(tmp_path / "b.npz", sparse.csr_array(matrix))
    for name in ("a.npy", "b.npz"):
        assert_array_equal(load_raster(tmp_path / name), matrix)

    np.savez(tmp_path / "c.npz", t=spikes.times, i=spikes.units)
    np.savez(tmp_path / "d.npz", *spikes.trains)
    with h5py.File(tmp_path / "e.h5", "w") as file:
        file.update(spikes=np.concatenate(spikes.trains), sCount=list(map(len, spikes.trains)))
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.update({f"unit_{k + 8}/times": train for k, train in enumerate(spikes.trains)})
    with h5py.File(tmp_path / "sonata.h5", "w") as file:
        file.update(timestamps=spikes.times * 1e3, node_ids=spikes.units)
        file["timestamps"].attrs["units"] = "ms"
    (tmp_path / "g").mkdir()
    for k, train in enumerate(spikes.trains):
        np.savetxt(tmp_path / "g" / f"cell{k + 8}.txt", train)
    for name in ("c.npz", "d.npz", "e.h5", "f.h5", "sonata.h5", "g"):
        assert_array_equal(load_raster(tmp_path / name), spikes.raster, name)


def test_large_datasets_are_read_from_disk_in_pieces(mat, matrix, monkeypatch):
    monkeypatch.setattr(hdf5, "LARGE", 10)
    monkeypatch.setattr("rp_torch.data.matrices.CHUNK", 100)
    assert_array_equal(load_raster(mat({"x": matrix.T})), matrix)


@pytest.mark.parametrize(("scale", "shift", "notice"), [(3, 0, "66.7% of spikes"), (2, -1, "±1")])
def test_counts_and_signs_give_one_notice(matrix, scale, shift, notice):
    with pytest.warns(UserWarning, match=notice) as notices:
        assert_array_equal(load_raster(matrix.astype(int) * scale + shift), matrix)
    assert len(notices) == 1


def test_doubtful_matrices_name_the_option(matrix):
    with pytest.raises(ValueError, match="neuron_axis"):
        load_raster(matrix[:10])
    with pytest.raises(ValueError, match="threshold"):
        load_raster(matrix + 0.25)
    assert_array_equal(load_raster(matrix + 0.25, threshold=1), matrix)
    rates = np.linspace(0.02, 0.5, 8).reshape(8, 1, 1)  # smooth, as a drift over trials may be
    neurons_first = np.random.default_rng(0).random((8, 20, 100)) < rates
    with pytest.raises(ValueError, match="trial_axis"):
        load_raster(neurons_first)
    assert load_raster(neurons_first, neuron_axis=0).patterns.shape == (2000, 8)


def test_a_matrix_is_cut_and_rebinned_by_time(matrix, caplog):
    with caplog.at_level(logging.INFO, "rp_torch"):
        raster = load_raster(matrix, matrix_bin_size=0.01, start=0.1, stop=0.5)
    assert_array_equal(raster, matrix[10:50].reshape(20, 2, 7).max(axis=1))
    assert caplog.messages == [str(raster)]
    assert "7 neurons, 20 patterns, 20 ms bins" in str(raster)


def test_a_sparse_matrix_is_never_dense_as_floats():
    wide = sparse.eye_array(200, 50_000, format="csc")
    tracemalloc.start()
    load_raster(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.5 * 200 * 50_000
    with pytest.raises(ValueError, match="max_gigabytes"):
        load_raster(sparse.coo_array(([1.0], ([0], [0])), shape=(10**4, 10**9)))


def test_broken_and_unsafe_files(tmp_path, mat, matrix):
    np.save(tmp_path / "a.npy", matrix)
    np.savez(tmp_path / "b.npz", matrix)
    for path in (mat({"x": matrix}), tmp_path / "a.npy", tmp_path / "b.npz"):
        path.write_bytes(path.read_bytes()[:-300])
        with pytest.raises(ValueError, match="truncated"):
            load_raster(path)
    np.save(tmp_path / "c.npy", cells([[1], [2, 3]]))
    with pytest.raises(ValueError, match="pickled"):
        load_raster(tmp_path / "c.npy")
    (tmp_path / "d.plx").write_bytes(bytes(range(256)))
    with pytest.raises(ValueError, match="format is unknown"):
        load_raster(tmp_path / "d.plx")
    with pytest.raises(FileNotFoundError):
        load_raster(tmp_path / "missing.mat")
