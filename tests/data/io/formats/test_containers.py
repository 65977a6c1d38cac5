"""Spreadsheets, MATLAB tables, HDF5 filters and Octave's text."""

import base64
import gzip
import struct
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from lab import OCTAVE, activity, assert_holds, cell_array, spike_list, trains

import rp_torch as rp
from rp_torch.data.io.formats.octave import read_octave
from rp_torch.data.io.registry import FORMATS
from rp_torch.data.options import Options

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

# A v7 file from byte 116 on, with a table `spikes` of the columns
# unit = [1 2 3 1 3 2 1 3]' and time = [0.01 0.03 0.05 0.07 0.07 0.11 0.15 0.19]'.
MATLAB_TABLE = """
1gAAAAAAAAAAAUlNDwAAAE4AAAB4nONjYGDoAGI2IOYAYkEGCGCEihUXZGanFoP4LAy+zv7BIHFWIC5JTMpJBdJ8QOyBpJ8X
qp8VymeDmsUIFQfxJSDMu0xIcjAMAOGSCBgPAAAAkwIAAHic1Va9j9MwFH9Jc6URvapIDIgB3Vg2JBa2VGp1iKHcl+5gQDrC
1TpZaj5kpz0BCwPMrMCAGGFBsHVggoWRf4EZhluQGLETO3GSJiXpMfAkx3nv/X5+tp+fkw4APGkDNFnfYs2ESNaErrG23Y56
LrrQQbs14nqHtb7C1xfwZYvsRujTBGY02NqT4/w+n4xzQeC1uDdCLNfXWdvEE3SH2L6PyOGh4M8VfhIv0tuZeXD8Xa143T0t
jdeFzRD++3zfRPvAWpf5NkTjuLEd2DCziWs7iIJLvBP2ZDoF9iqMY+xQ8InnUwjsBxMEBdIqciiiLdBV2znIr0fqDdFzm6HY
ZJ64rQlJzuRYzZL5dJT+klacFxlXzYsPCb6ZwatnigvPWz+OemqJF2Fq9dN2qUPOXjfu44vvb35/9NSaX3n2Y2f+2nr1kss7
6+cOt3yM+6v3nn/+1ftkXQ/li7UbEr5aPO4LqLY/1xS8sQBvKPgu06YuDurwAuwgzrtRsi/Z+jZBPa8b/dX4EPJ7JfsjRd2f
VeN9W6t2n10W+hv2mFJ0YBPMy/k2r/Itgo+xa09Cz5BtqEux56ZdgykNPGc7vAjSIofKI2aI8IH27BkabxLPSTgOdgee49sB
ZsSDCBZ5sHskHHiCg4cjehzHKRxtiOgRwX4QD5KbW2aZnJNapsop2AAm+xSRIb8zcyLjKDOhac8+O990IWfguQF2p2yx0pOt
A1Mvz68u3lbhqefxb85T9jt1lvxq9dBdsX5PrWX3jpTk3jm7edeNW/W+eVuCr3N/N0CdVwN2vZPoP2sJz8ysh+uyEmR91Fmf
Ot9sHrJ4U+FVjfOv8WV5Uv+HJH5Z3UFqnOp1W4W/vmS+EgcK/39a7x881tVG
"""


def test_matlab_table_of_units_and_times(tmp_path, monkeypatch):
    pytest.importorskip("matio")
    path = tmp_path / "a.mat"
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(116) + base64.b64decode(MATLAB_TABLE))
    expected = np.zeros((10, 3), dtype=np.uint8)
    expected[[0, 1, 2, 3, 3, 5, 7, 9], [0, 1, 2, 0, 2, 1, 0, 2]] = 1
    assert_holds(rp.load_raster(path), expected, [1, 2, 3])
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ValueError, match=r"rp-torch\[matlab\]"):
        rp.load_raster(path)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_tables_of_units_and_of_trials(tmp_path, version):
    matio = pytest.importorskip("matio")
    cells = cell_array([times[None] for times in trains(activity())])
    units = pd.DataFrame({"unit_id": np.arange(5.0) + 3, "spike_times": cells})
    trials = pd.DataFrame({"onset": np.arange(7.0), "choice": np.arange(7.0) % 2})
    matio.save_to_mat(tmp_path / "a.mat", {"units": units, "trials": trials}, version=version)
    assert_holds(rp.load_raster(tmp_path / "a.mat"), activity(), [3, 4, 5, 6, 7])
    raster = rp.load_raster(
        tmp_path / "a.mat", events="onset", event_window=[0, 1], labels="choice"
    )
    assert raster.labels[::50].tolist() == [0, 1, 0, 1, 0, 1, 0]


def save_book(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_sheets_read_like_text(tmp_path, monkeypatch):
    rows = [[int(u) + 1, float(t)] for t, u in zip(*spike_list(activity()), strict=True)]
    spikes = [["Session 3"], [], ["unit", "time"], *rows]
    path = save_book(tmp_path / "a.xlsx", notes=[["mouse", 7], ["rig", "B"]], day1=spikes)
    assert_holds(rp.load_raster(path), activity(), [1, 2, 3, 4, 5])
    counts = [list("abcde"), *activity(seed=1).tolist()]
    path = save_book(tmp_path / "a.xlsx", day1=spikes, day2=spikes[:-9], counts=counts)
    with pytest.raises(ValueError, match=r"variable.*day1.*day2"):
        rp.load_raster(path)
    assert_holds(rp.load_raster(path, variable="counts"), activity(seed=1), "abcde")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"a\.xlsx: .*rp-torch\[xlsx\]"):
        rp.load_raster(path)


def test_what_unpacks_beyond_the_limit_is_refused(tmp_path):
    path = save_book(tmp_path / "a.xlsx", sheet=[[0, 1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(3_000_000))
    save_book(tmp_path / "b.xlsx", sheet=[{16_000: 1}] * 20)
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(b"0,1\n" * 1_000_000))
    np.savez_compressed(tmp_path / "d.npz", np.zeros(2_000_000))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"unpacks to .* max_gigabytes"):
            rp.load_raster(path, max_gigabytes=0.001)


@pytest.mark.parametrize("code", [32015, 32999])
def test_hdf5_filters(tmp_path, code):
    active = activity()
    size = active.size  # a Zstandard frame of one block that is stored as it is
    frame = struct.pack("<IBH", 0xFD2FB528, 0x60, size - 256) + (8 * size + 1).to_bytes(3, "little")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        spikes = file.create_dataset(
            "spikes", (400, 5), "u1", chunks=(400, 5), compression=code, allow_unknown_filter=True
        )
        spikes.id.write_direct_chunk((0, 0), frame + active.tobytes())
    if code == 32015 and find_spec("hdf5plugin"):
        assert_holds(rp.load_raster(tmp_path / "a.h5"), active)
    else:
        with pytest.raises(ValueError, match=rf"filter {code}.*rp-torch\[hdf5\]"):
            rp.load_raster(tmp_path / "a.h5")


def test_octave_values():
    tree = read_octave(OCTAVE, Options())
    assert tree["r"].tolist() == [[0, 0.5, 1, 1.5, 2]]
    assert tree["c"].tolist() == [[[1, 3]], [[2, 4]]]
    assert tree["sp"].toarray().tolist() == [[0, 0, 1], [0, 1, 0]]
    assert np.isnan(tree["g"])
    assert [cell.shape for cell in tree["s"]["spikes"].flat] == [(1, 3), (0, 0), (3, 1)]


def test_octave_files(tmp_path):
    (tmp_path / "a.txt").write_text(OCTAVE)
    raster = rp.load_raster(tmp_path / "a.txt")
    assert raster.unit_ids == ("ab", "cd", "ef")
    assert raster.patterns.T.tolist() == [[1, 0, 1, 0, 0, 1], [0] * 6, [0, 1, 1, 0, 1, 0]]
    lines = ["# Created by Octave 8.4.0"]
    for name, matrix in {"spikes": activity().T, "stimulus": activity(400, 2, seed=1).T}.items():
        lines += [f"# name: {name}", "# type: matrix", f"# rows: {len(matrix)}", "# columns: 400"]
        lines += [" " + " ".join(map(str, row)) for row in matrix] + ["", ""]
    (tmp_path / "a.mat").write_text("\n".join(lines))
    assert_holds(rp.load_raster(tmp_path / "a.mat"), activity())
    (tmp_path / "a.mat").write_text("\n".join(lines[:7]))
    with pytest.raises(ValueError, match="truncated"):
        rp.load_raster(tmp_path / "a.mat")


def test_the_manual_shows_the_table_of_formats():
    rows = [f"| {row.name} | {row.marks} | {row.rules} |" for row in FORMATS if row.rules]
    table = "\n".join(["| Format | Known by | Read |", "|---|---|---|", *rows])
    assert table in (Path(__file__).parents[4] / "docs" / "data.md").read_text("utf-8")


def test_octave_keeps_what_find_returns_under_a_second_name():
    found = "# name: {}\n# type: lazy_index\n# name: index_value\n# type: matrix\n# rows: 1\n"
    found += "# columns: 2\n {}\n\n\n\n\n"
    text = "# name: bins\n# type: cell\n# rows: 1\n# columns: 2\n"
    text += found.format("<cell-element>", "3 8") + found.format("<cell-element>", "1 5")
    tree = read_octave(text + found.format("last", "2 4"), Options())
    assert list(tree) == ["bins", "last"]
    assert [cell.tolist() for cell in tree["bins"].flat] == [[[3, 8]], [[1, 5]]]
    assert tree["last"].tolist() == [[2, 4]]


def test_the_index_that_pandas_stores_in_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    active, names, times = activity(), list("abcde"), 10 + 0.05 * np.arange(400)

    def load(frame, **options):
        frame.to_parquet(tmp_path / "a.parquet")
        return rp.load_raster(tmp_path / "a.parquet", **options)

    for index in (
        pd.Index(times),
        pd.Index(times, name="start"),
        pd.to_timedelta(times, "s"),
        pd.RangeIndex(10_000, 30_000, 50, name="time_ms"),
    ):
        assert_holds(raster := load(pd.DataFrame(active, index, names)), active, names)
        np.testing.assert_allclose(raster.times, times)
    assert_holds(load(pd.DataFrame(active.T, names).rename(columns=str)), active, names)
    assert_holds(
        load(pd.DataFrame({"spike_times": trains(active)}, range(5, 10))), active, range(5, 10)
    )
    rows = pd.DataFrame(dict(zip(["time", "unit"], spike_list(active), strict=True)))
    assert_holds(load(rows.sample(frac=1, random_state=0)), active)
    assert_holds(load(rows.set_index("time"), columns=[0, 1]), active)
