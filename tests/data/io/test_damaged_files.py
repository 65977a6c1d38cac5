"""Damaged copies of good files give a raster or our own error, in bounded time and memory."""

import gzip
import json
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lab import (
    OCTAVE,
    activity,
    axion_spike_list,
    cell_array,
    spike_list,
    spikeinterface_folder,
    suite2p_plane,
    trains,
    write_rows,
    zarr_nwb,
)
from scipy import sparse
from scipy.io import savemat

import rp_torch as rp
from rp_torch.data.errors import ReadError

ROUNDS = 30
ACTIVE = activity(60, rate=0.3)
TIMES, NEURONS = spike_list(ACTIVE)
SPLINTERS = [
    b"",
    b"-1",
    b"0",
    b"nan",
    b"inf",
    b"1e308",
    b"99999999999",
    b"\n",
    b'"',
    b"[",
    b"\0",
    b"#",
]


def text(content, name="a.txt"):
    def write(folder):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return write


def arrays(extra=None, **named):
    def write(folder):
        for name, values in named.items():
            np.save(folder / f"{name.replace('__', '.')}.npy", values)
        for name, content in (extra or {}).items():
            (folder / name).write_text(content)
        return folder

    return write


def suite2p(folder):
    suite2p_plane(folder / "plane0")
    for name in ("F", "Fneu", "stat"):
        (folder / "plane0" / f"{name}.npy").unlink()
    np.save(folder / "plane0" / "spks.npy", activity(9, 40).T)
    return folder


def matlab(folder):
    variables = {"spikes": cell_array(trains(ACTIVE)), "info": {"rig": "B", "map": sparse.eye(3)}}
    savemat(folder / "a.mat", variables)
    return folder / "a.mat"


def npz(folder):
    ticks = np.int64(TIMES * 3e4)
    np.savez(
        folder / "a.npz",
        unit_ids=range(5),
        sampling_frequency=[3e4],
        spike_indexes_seg0=ticks,
        spike_labels_seg0=NEURONS,
    )
    return folder / "a.npz"


ROWS = "".join(f"{unit},{time}\n" for time, unit in zip(TIMES, NEURONS, strict=True))
SAMPLES = np.int64(TIMES * 3e4)
GOOD_FILES = {
    "rows": text("unit,time\n" + ROWS),
    "trials": text(
        "trial,unit,time\n" + "".join(f"{k % 3},{r}\n" for k, r in enumerate(ROWS.split()))
    ),
    "gzip": text(gzip.compress(ROWS.encode(), mtime=0), "a.csv.gz"),
    "matrix": text(pd.DataFrame(ACTIVE, columns=list("abcde")).to_csv(sep=";")),
    "bits": text("\n".join("".join(map(str, row)) for row in ACTIVE)),
    "trains": lambda folder: write_rows(folder / "a.csv", trains(ACTIVE)),
    "JSON": text(
        json.dumps({f"unit{k}": t.tolist() for k, t in enumerate(trains(ACTIVE))}), "a.json"
    ),
    "Octave": text(OCTAVE),
    "Axion": lambda folder: axion_spike_list(
        folder / "a.csv", ACTIVE, [f"A1_1{k}" for k in range(5)]
    ),
    "MATLAB": matlab,
    "NumPy": arrays(x=ACTIVE),
    "SpikeInterface": lambda folder: spikeinterface_folder(folder / "a", [ACTIVE, ACTIVE]),
    "SpikeInterface npz": npz,
    "suite2p": suite2p,
    "Phy": arrays(
        {
            "params.py": "sample_rate = 3e4",
            "cluster_group.tsv": "cluster_id\tgroup\n0\tgood\n1\tmua",
        },
        spike_times=SAMPLES,
        spike_clusters=NEURONS,
    ),
    "ALF": arrays(
        {"clusters.metrics.csv": "cluster_id,ks2_label,label\n0,good,1\n1,mua,0.3\n2,good,1"},
        spikes__times=TIMES,
        spikes__clusters=NEURONS,
    ),
    "Klusters": arrays(
        {
            "a.res.1": "\n".join(map(str, SAMPLES)),
            "a.clu.1": "\n".join(map(str, [5, *NEURONS])),
            "a.xml": "<acquisitionSystem><samplingRate>30000</samplingRate>",
        }
    ),
    "NWB in Zarr": lambda folder: zarr_nwb(folder / "a.nwb", trains(ACTIVE)),
}


def damage(data, rng):
    """Cut it short, flip a bit, repeat a stretch, or put something else in the place of one."""
    at = int(rng.integers(len(data) if rng.random() < 0.5 else min(len(data), 150)))
    end = at + int(rng.geometric(0.3))
    return [
        data[:at],
        data[:at] + bytes([data[at] ^ 1 << int(rng.integers(8))]) + data[at + 1 :],
        data[:end] + data[at : at + 40] + data[end:],
        data[:at] + SPLINTERS[rng.integers(len(SPLINTERS))] + data[end:],
    ][min(rng.integers(6), 3)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", GOOD_FILES)
def test_damaged_copies(tmp_path, kind):
    if "Zarr" in kind:
        pytest.importorskip("zarr")
    path = GOOD_FILES[kind](tmp_path)
    rp.load_raster(path)
    files = sorted(filter(Path.is_file, tmp_path.rglob("*")))
    rng, refused = np.random.default_rng(0), 0
    for _ in range(ROUNDS):
        file = files[rng.integers(len(files))]
        original = file.read_bytes()
        file.write_bytes(damage(original, rng))
        tracemalloc.start()
        started = time.process_time()
        try:
            assert isinstance(rp.load_raster(path, max_gigabytes=0.01), rp.Raster)
        except ReadError:
            refused += 1
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 100e6
        assert time.process_time() - started < 20  # which only a runaway loop would take
        file.write_bytes(original)
    assert refused
