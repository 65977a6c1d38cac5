"""Small copies of the layouts in which labs and toolboxes share their recordings."""

import gzip
import json
from itertools import zip_longest

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from rp_torch.data import load_raster
from rp_torch.data.io.tree import cells

EMPTY = np.empty((0, 0))
RATES = np.array([0.03, 0.3, 0.1, 0.02, 0.25, 0.06])
TRIALS = np.random.default_rng(0).random((12, 50, 6)) < RATES  # trials × bins × neurons
TRIALS[0, [0, -1], 0] = True
PATTERNS = TRIALS.reshape(-1, 6)
GRID = cells([(np.flatnonzero(bins) + 0.5) / 50 for trial in TRIALS for bins in trial.T])
GRID = GRID.reshape(12, 6)


@pytest.fixture
def mat(tmp_path):
    def read(variables, **options):
        savemat(tmp_path / "a.mat", variables)
        return load_raster(tmp_path / "a.mat", **options)

    return read


@pytest.fixture
def text(tmp_path):
    def read(lines, name="a.txt", **options):
        (tmp_path / name).write_text("\n".join(lines))
        return load_raster(tmp_path / name, **options)

    return read


def tetrodes(trains):
    units = [{"data": np.c_[t, t**0.5, -t], "timerange": [0, 1e6]} for t in trains]
    return cells([EMPTY, cells(units[:4]), cells([EMPTY, *units[4:]])])


SPIKE_LAYOUTS = {
    "CellExplorer": lambda s: {
        "spikes": {
            "ts": cells(s.samples),
            "times": cells(s.trains),
            "channels_all": cells([np.arange(32)] * 6),
            "peakVoltage_sorted": cells([np.geomspace(90, 1, 32)] * 6),
        }
    },
    "Frank lab": lambda s: {"spikes": cells([EMPTY, cells([EMPTY, tetrodes(s.trains)])])},
    "FieldTrip": lambda s: {
        "spike": {"timestamp": cells(s.trains), "unit": cells([t * np.nan for t in s.trains])}
    },
    "ids beside trains": lambda s: {
        "x": np.c_[cells([np.array([k + 0.5]) for k in range(6)]), cells(s.trains)]
    },
    "time, shank, cluster": lambda s: {"x": np.c_[s.times, s.units // 2, s.units % 2 + 2]},
    "with depths": lambda s: {
        "spikeTimes": s.times,
        "spikeIDs": s.units,
        "spikeDepths": s.all_samples % 977,
    },
    "SpikeInterface": lambda s: {
        "spike_indexes_seg0": s.all_samples,
        "spike_labels_seg0": s.units,
        "sampling_frequency": 3e4,
    },
}


@pytest.mark.parametrize("layout", SPIKE_LAYOUTS)
def test_spike_times(mat, spikes, layout):
    assert_array_equal(mat(SPIKE_LAYOUTS[layout](spikes)), spikes.raster)


TRIAL_LAYOUTS = {
    "neurons first": TRIALS.transpose(2, 0, 1),
    "neurons, bins, trials": TRIALS.transpose(2, 1, 0),
    "neurons last": TRIALS,
    "conditions and repeats": TRIALS.transpose(2, 0, 1).reshape(6, 3, 4, 50),
    "a matrix a neuron": cells(list(TRIALS.transpose(2, 0, 1))),
    "short trials": cells([trial.T for trial in PATTERNS.reshape(60, 10, 6)]),
    "times by trial and neuron": GRID,
    "times by neuron, condition and repeat": GRID.T.reshape(6, 3, 4),
    "FieldTrip trials": {
        "time": cells([np.concatenate(unit) for unit in GRID.T]),
        "trial": cells([np.nonzero(unit)[0] + 1.0 for unit in TRIALS.transpose(2, 0, 1)]),
        "trialtime": np.tile([0.0, 1.0], (12, 1)),
    },
}


@pytest.mark.parametrize("layout", TRIAL_LAYOUTS)
def test_rates_tell_the_neurons_from_trials_and_bins(mat, layout):
    assert_array_equal(mat({"x": TRIAL_LAYOUTS[layout]}), PATTERNS)


@pytest.mark.filterwarnings("error")
def test_a_doubtful_axis_warns_until_it_is_stated():
    bins_first = np.tile(TRIALS, (1, 4, 1)).transpose(1, 2, 0)
    square = TRIALS[:, :20].transpose(2, 1, 0)
    for array in (bins_first, square):
        with pytest.warns(UserWarning, match="trials of 12 bins.*trial_axis=2"):
            load_raster(array)
    assert_array_equal(load_raster(square, trial_axis=2), TRIALS[:, :20].reshape(-1, 6))
    assert_array_equal(load_raster(bins_first, trial_axis=2)[:50], TRIALS[0])

    rates = np.outer(np.tile([0.1, 0.165], 4), np.tile([1.0, 1.5], 5))  # neurons × trials
    neurons_first = np.random.default_rng(0).random((8, 10, 500)) < rates[..., None]
    with pytest.warns(UserWarning, match="more along axis 0.*neuron_axis"):
        load_raster(neurons_first)
    assert load_raster(neurons_first, neuron_axis=0).n_neurons == 8


@pytest.mark.filterwarnings("error")
def test_flat_cells_named_for_trials_warn(mat, spikes):
    with pytest.warns(UserWarning, match="trials of one neuron"):
        mat({"spikes_by_trial": cells(spikes.trains)})
    assert_array_equal(mat({"trial_units": cells(spikes.trains)}), spikes.raster)


def test_what_is_ambiguous_names_its_option(mat, spikes):
    early, late = [t[t < 50] for t in spikes.trains], [t[t > 50] for t in spikes.trains]
    with pytest.raises(ValueError, match=r"variable=spikes\.2\.1\."):
        mat({"spikes": cells([EMPTY, cells([tetrodes(early), tetrodes(late)])])})
    with pytest.raises(ValueError, match="neuron_axis"):
        mat({"x": cells(list(np.tile(TRIALS, 10).reshape(60, 10, 60)))})
    with pytest.raises(ValueError, match=r"is time.*neuron_axis"):
        mat({"x": np.ones((4, 9, 7), bool), "time": np.arange(9) / 50})
    with pytest.raises(ValueError, match=r"variable.*'dff'"):
        mat({"dff": PATTERNS + 0.25, "trialinfo": PATTERNS[:10]})
    with pytest.raises(ValueError, match="time_unit"):  # milliseconds, whatever fs says
        mat({"spikes": cells([s // 30 for s in spikes.samples]), "fs": 3e4})
    with pytest.raises(ValueError, match="frames"):
        mat({"spikes": cells([np.sort(np.r_[t, t + 1e-4]) * 1200 for t in spikes.trains])})
    with pytest.warns(UserWarning, match="give neuron_axis"):
        assert_array_equal(mat({"x": cells(spikes.trains).reshape(2, 3)}), spikes.raster)


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("a.gdf", "", "{u}\t{ms}\t"),
        ("a.csv", "area,unit,time", "CA{site},{slot},{t}"),
        ("a.csv", "session,id,depth,time", "one,{u},{u}.5,{t}"),
        ("a.csv", "Investigator,me,Time (s),Electrode", "{setting},,{t},A1_{u}"),
        ("a.txt", "", "{site} {slot} {t}"),
    ],
)
def test_exported_rows(text, spikes, name, header, row):
    rows = [
        row.format(u=u, t=t, ms=t * 1e3, site=u // 2, slot=u % 2 + 1, setting="Plate" * (i < 3))
        for i, (u, t) in enumerate(zip(spikes.units, spikes.times, strict=True))
    ]
    assert_array_equal(text([header, *rows], name), spikes.raster)


def test_sessions_are_not_laid_on_top_of_each_other(text):
    rows = ["session,unit,time", "a,1,0.01", "a,2,0.03", "b,2,0.01", "b,1,0.03"]
    with pytest.raises(ValueError, match="columns="):
        text(rows)
    raster = text(rows, columns=["unit", "time", "session"])
    assert raster.patterns.tolist() == [[1, 0], [0, 1], [0, 1], [1, 0]]


def test_a_row_for_every_unit_and_bin(text, matrix):
    rows = [f"{i / 50},{k},{value}" for (i, k), value in np.ndenumerate(matrix)]
    assert_array_equal(text(["time,neuron,spike", *rows]), matrix)


@pytest.mark.parametrize(("size", "separator"), [("100 7", " "), ("7", ","), ("100", "")])
def test_a_first_line_with_the_size(text, matrix, size, separator):
    rows = [separator.join(map(str, row)) for row in matrix[:100]]
    assert_array_equal(text([size, *rows]), matrix[:100])


def test_numbered_columns_of_times(text, spikes):
    rows = [",".join(map(str, row)) for row in zip_longest(*spikes.trains[::-1], fillvalue="")]
    raster = text(["3,4,5,7,8,9", *rows])
    assert_array_equal(raster, spikes.raster[:, ::-1])
    assert raster.unit_ids == (3, 4, 5, 7, 8, 9)


@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress)])
def test_json_and_gzip(tmp_path, spikes, suffix, pack):
    trains = [train.tolist() for train in spikes.trains]
    rows = [(u, t) for u, train in enumerate(trains) for t in train]
    for name, content in [
        ("a.json", json.dumps(trains)),
        ("b.json", json.dumps({"spikes": {f"cell_{k}": t for k, t in enumerate(trains)}})),
        ("c.json", json.dumps([{"unit": u, "time": t} for u, t in rows])),
        ("d.csv", "\n".join(f"{u},{t}" for u, t in rows)),
    ]:
        (tmp_path / (name + suffix)).write_bytes(pack(content.encode()))
        assert_array_equal(load_raster(tmp_path / (name + suffix)), spikes.raster, name)
    (tmp_path / f"e.json{suffix}").write_bytes(pack(json.dumps(trains).encode())[:-50])
    with pytest.raises(ValueError, match="truncated"):
        load_raster(tmp_path / f"e.json{suffix}")
