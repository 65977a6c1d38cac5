"""Small recordings with a known raster, and the pieces from which labs' files are built."""

import json
from datetime import UTC, datetime

import numpy as np
import pynwb
from pynwb import ophys

BIN = 0.02


def activity(n_bins=400, n_neurons=5, seed=0, rate=0.1):
    """Patterns `[bins, neurons]` in which the first and the last bin are not silent."""
    rng = np.random.default_rng(seed)
    patterns = rng.random((n_bins, n_neurons)) < rate * rng.uniform(0.5, 1.5, n_neurons)
    patterns[0, 0] = patterns[-1, 0] = True
    return patterns.astype(np.uint8)


def trains(patterns, start=0.0, bin_size=BIN):
    """Each neuron's spike times in seconds, well inside the bins in which it is active."""
    rng = np.random.default_rng(1)
    bins = [np.flatnonzero(column) for column in patterns.T]
    return [(start + (b + rng.uniform(0.2, 0.8, len(b))) * bin_size).round(5) for b in bins]


def spike_list(patterns, start=0.0, bin_size=BIN):
    """Every spike's time and neuron, in order of time."""
    each = trains(patterns, start, bin_size)
    times, neurons = np.concatenate(each), np.repeat(range(len(each)), [len(t) for t in each])
    order = np.argsort(times)
    return times[order], neurons[order]


def cell_array(items):
    return np.fromiter(items, dtype=object, count=len(items))


def new_nwb(spike_times=()):
    nwb = pynwb.NWBFile("recording", "recording", datetime(2020, 1, 1, tzinfo=UTC))
    for times in spike_times:
        nwb.add_unit(spike_times=times)
    return nwb


def save_nwb(nwb, folder):
    with pynwb.NWBHDF5IO(folder / "recording.nwb", "w") as io:
        io.write(nwb)
    return folder / "recording.nwb"


def add_imaging(nwb, name, values, **timing):
    """Add a series `[frames, ROIs]`, and return the variable that names it."""
    channel = ophys.OpticalChannel(name="green", description="green", emission_lambda=510.0)
    plane = nwb.create_imaging_plane(
        name="plane",
        optical_channel=channel,
        description="plane",
        device=nwb.create_device("microscope"),
        excitation_lambda=920.0,
        indicator="GCaMP6f",
        location="V1",
    )
    module = nwb.create_processing_module("ophys", "imaging")
    segmentation, fluorescence = ophys.ImageSegmentation(), ophys.Fluorescence()
    module.add([segmentation, fluorescence])
    rois = segmentation.create_plane_segmentation("cells", plane, name="cells")
    for k in range(values.shape[1]):
        rois.add_roi(pixel_mask=[(k, k, 1.0)])
    region = rois.create_roi_table_region("all", region=list(range(values.shape[1])))
    fluorescence.create_roi_response_series(
        name=name, data=values, rois=region, unit="a.u.", **timing
    )
    return f"processing/ophys/Fluorescence/{name}/data"


def assert_holds(raster, patterns, unit_ids=None):
    assert tuple(raster.patterns.shape) == patterns.shape, raster
    np.testing.assert_array_equal(raster.patterns.numpy(), patterns)
    if unit_ids is not None:
        assert list(raster.unit_ids) == list(unit_ids)


SORTED_IDS = [3, 7, 11, 12, 15]


def spikeinterface_folder(folder, segments):
    fields = [("sample_index", "i8"), ("unit_index", "i8"), ("segment_index", "i8")]
    spikes = [
        (round(time * 30_000), neuron, k)
        for k, patterns in enumerate(segments)
        for time, neuron in zip(*spike_list(patterns), strict=True)
    ]
    info = {"sampling_frequency": 30_000.0, "unit_ids": SORTED_IDS, "num_segments": len(segments)}
    folder.mkdir()
    np.save(folder / "spikes.npy", np.array(spikes, dtype=fields))
    (folder / "numpysorting_info.json").write_text(json.dumps(info))
    return folder


def axion_spike_list(path, patterns, electrodes, footer=()):
    settings = ["Recording Name,plate", "Description,", "   Sampling Frequency,12.5 kHz"]
    lines = ["Investigator,,Time (s),Electrode,Amplitude(mV)"]
    for k, (time, neuron) in enumerate(zip(*spike_list(patterns), strict=True)):
        lines.append(f"{settings[k] if k < 3 else ','},{time},{electrodes[neuron]},0.021")
    path.write_text("\n".join([*lines, *footer]) + "\n")
    return path


def write_rows(path, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def suite2p_plane(folder):
    """Write a plane's folder, and return the activity of its 40 ROIs and which are cells."""
    rng = np.random.default_rng(0)
    active, is_cell = activity(900, 40, rate=0.05), np.arange(40) % 3 > 0
    folder.mkdir(parents=True)
    np.save(folder / "spks.npy", (active.T * rng.uniform(5, 50, (40, 900))).astype(np.float32))
    np.save(folder / "F.npy", rng.normal(300, 20, (40, 900)).astype(np.float32))
    np.save(folder / "Fneu.npy", rng.normal(200, 20, (40, 900)).astype(np.float32))
    np.save(folder / "iscell.npy", np.c_[is_cell, 0.6 * is_cell + rng.uniform(0, 0.4, 40)])
    np.save(folder / "ops.npy", {"fs": 10.0, "nframes": 900})
    np.save(folder / "stat.npy", cell_array([{"npix": 80}] * 40))
    return active, is_cell


def zarr_nwb(root, each):
    """The units table of an NWB file in Zarr 2, written by hand."""
    for group, kind in ((root, "NWBFile"), (root / "units", "Units")):
        group.mkdir()
        (group / ".zgroup").write_text(json.dumps({"zarr_format": 2}))
        attributes = {"namespace": "core", "neurodata_type": kind, "nwb_version": "2.7.0"}
        (group / ".zattrs").write_text(json.dumps(attributes))
    for name, values in {
        "id": np.arange(len(each)),
        "spike_times": np.concatenate(each),
        "spike_times_index": np.cumsum([len(times) for times in each]),
    }.items():
        layout = {"shape": values.shape, "chunks": values.shape, "dtype": values.dtype.str}
        layout |= {"zarr_format": 2, "order": "C", "fill_value": 0}
        layout |= {"compressor": None, "filters": None}
        (root / "units" / name).mkdir()
        (root / "units" / name / ".zarray").write_text(json.dumps(layout))
        (root / "units" / name / "0").write_bytes(values.tobytes())
    return root


OCTAVE = """\
# Created by Octave 10.3.0
# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: spikes
# type: cell
# rows: 1
# columns: 3
# name: <cell-element>
# type: matrix
# rows: 1
# columns: 3
 0.01 0.05 0.11


# name: <cell-element>
# type: null_matrix
# rows: 0
# columns: 0



# name: <cell-element>
# type: matrix
# rows: 3
# columns: 1
 0.03
 0.05
 0.09




# name: unit_names
# type: sq_string
# elements: 3
# length: 2
ab
# length: 2
cd
# length: 2
ef




# name: f
# type: function handle
@<anonymous>
@(x) x + 1


# name: r
# type: double_range
# base, limit, increment
0 2 0.5


# name: c
# type: uint8 matrix
# ndims: 3
 2 1 2
 1
 2
 3
 4


# name: sp
# type: sparse bool matrix
# nnz: 2
# rows: 2
# columns: 3
2 2 1
1 3 1


# name: g
# type: global scalar
NA
"""
