"""Tables that may hold one neuron's trials, and lines that hold no spikes."""

import numpy as np
import pytest
from lab import activity, assert_holds, trains, write_rows

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

TRIALS = activity(100, 6, rate=0.3)  # a column for each trial
ONE_NEURON = TRIALS.T.reshape(-1, 1)


def spike_rows(*conditions):
    return [
        [*(condition[k] for condition in conditions), time]
        for k, train in enumerate(trains(TRIALS))
        for time in train
    ]


@pytest.mark.parametrize("is_struct", [False, True])
def test_conditions_are_not_silently_taken_for_units(tmp_path, is_struct):
    header = ["Intensity", "Trial", "SpikeTime"]
    rows = spike_rows([10, 10, 20, 20, 40, 40], [0, 1] * 3)
    source = write_rows(tmp_path / "levels.csv", [header, *rows])
    source = dict(zip(header, np.array(rows).T, strict=True)) if is_struct else source
    with pytest.warns(UserWarning, match="one neuron's.*labels='Intensity'"):
        rp.load_raster(source)
    assert rp.load_raster(source, columns=["Intensity", "SpikeTime", "Trial"]).n_neurons == 3
    raster = rp.load_raster(source, labels="Intensity")
    assert_holds(raster, ONE_NEURON)
    assert raster.labels[::100].tolist() == [10, 10, 20, 20, 40, 40]


@pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")
def test_one_neuron_with_a_column_of_text(tmp_path):
    header, levels = ["Intensity", "comment", "trial", "time"], [10, 10, 20, 20, 40, 40]
    path = write_rows(tmp_path / "a.csv", [header, *spike_rows(levels, "aaaaaa", [0, 1] * 3)])
    assert_holds(rp.load_raster(path, labels="Intensity"), ONE_NEURON)
    write_rows(path, [header, *spike_rows(levels, "abbaab", [0, 1] * 3)])
    with pytest.raises(ValueError, match="None for the unit"):
        rp.load_raster(path)
    with pytest.warns(UserWarning, match=r"columns=\[None, 'time', 'trial'\]"):
        rp.load_raster(path, labels="Intensity")
    for columns in ([None, "time", "trial"], "null,3,2"):
        raster = rp.load_raster(path, columns=columns, labels="Intensity")
        assert_holds(raster, ONE_NEURON)
        assert raster.labels[::100].tolist() == levels


def test_trials_are_counted_anew_under_every_condition(tmp_path):
    rows = spike_rows("aabbcc", [0, 90] * 3, [1] * 6)
    path = write_rows(tmp_path / "a.csv", [["stimulus", "direction", "trial", "time"], *rows])
    raster = rp.load_raster(path, labels="direction")
    assert_holds(raster, ONE_NEURON)
    assert raster.labels[::100].tolist() == [0, 90] * 3


def test_trials_headed_t1_t2(tmp_path):
    times = trains(TRIALS)
    rows = [[t[i] if i < len(t) else "" for t in times] for i in range(max(map(len, times)))]
    path = write_rows(tmp_path / "a.csv", [[f"T{k}" for k in range(1, 7)], *rows])
    with pytest.warns(UserWarning, match="trials of one neuron.*trial_axis"):
        rp.load_raster(path)
    assert_holds(rp.load_raster(path, trial_axis=1), ONE_NEURON)
    assert_holds(rp.load_raster(path, neuron_axis=1), TRIALS)


@pytest.mark.parametrize("silent", [[2], [0, 3, 4]])
def test_a_blank_line_may_be_a_silent_unit(tmp_path, silent):
    active = TRIALS * ~np.isin(range(6), silent)
    active[[0, -1], 1] = 1
    path = write_rows(tmp_path / "a.txt", trains(active))
    with pytest.warns(UserWarning, match=rf"blank lines \[{silent[0] + 1}.*neuron_axis=0"):
        assert_holds(rp.load_raster(path), np.delete(active, silent, axis=1))
    assert_holds(rp.load_raster(path, neuron_axis=0), active)
    assert_holds(rp.load_raster(path, trial_axis=0), active.T.reshape(-1, 1))


def test_double_spacing_and_a_title_add_no_units(tmp_path):
    path = write_rows(tmp_path / "a.txt", trains(TRIALS))
    path.write_text("# retina\n\n" + path.read_text().replace("\n", "\n\n"))
    for options in ({}, {"neuron_axis": 0}):
        assert_holds(rp.load_raster(path, **options), TRIALS)
