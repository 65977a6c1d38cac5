"""Readings that no real population would give are told, and real ones are not."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from lab import BIN, activity, assert_holds, cell_array, new_nwb, save_nwb, spike_list, trains

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

LONG = activity(3000)
SWEEPS = activity(100, 12)


def samples(rate):
    return cell_array([np.round(times * rate) for times in trains(LONG)])


def restarting():
    trials = [activity(100, seed=k) for k in range(8)]
    return [np.concatenate(unit) for unit in zip(*map(trains, trials), strict=True)]


def with_column(values, name=None):
    matrix = np.c_[LONG, values]
    return matrix if name is None else pd.DataFrame(matrix, columns=[*"abcde", name])


def table_of_blocks():
    rows = [np.column_stack(spike_list(activity(seed=k))) for k in range(3)]
    return pd.DataFrame(np.vstack(rows), columns=["time", "unit"]).assign(
        segment=np.repeat(range(3), list(map(len, rows)))
    )


DOUBTFUL = {
    "ticks beside the rate of the LFP": ({"spikes": samples(30_000), "fs": 1250}, "fs = 1250"),
    "microseconds beside a rate": ({"spikes": samples(1e6), "fs": 32_000}, "slow"),
    "ticks beside a higher rate": ({"spikes": samples(4000), "fs": 30_000}, "fast"),
    "frames": ([times * 25 for times in trains(LONG)], "frames"),
    "frames beside a rate": ({"x": [t * 15 for t in trains(LONG)], "fps": 15}, "fps = 15"),
    "frames by name": ({"spike_frames": [t * 5 for t in trains(LONG)]}, "spike_frames"),
    "placeholders": ([np.r_[-1.0, times] for times in trains(LONG, 30.0)], "negative"),
    "zeros as placeholders": ([np.r_[0, t] for t in trains(LONG, 300.0)], "No unit fires from 0"),
    "two rates": ({"spikes": samples(3e4), "fs": 2e4, "sample_rate": 3e4}, "sample_rate = 30000"),
    "a unit called noise": (dict(zip([*"abcd", "Noise"], trains(LONG), strict=True)), "'Noise'"),
    "segments in order of time": (table_of_blocks().sort_values("time"), "'segment'.*overlap"),
    "a column unlike the others": (
        pd.DataFrame(LONG, columns=["n1", "n2", "n3", "n4", "x"]),
        "'x'",
    ),
    "a small table beside traces": ({"C": LONG[:400] + 0.5, "idx": LONG[:60, :3]}, "may be in"),
    "trials end to end": (restarting(), "restart"),
    "blocks end to end": (table_of_blocks().drop(columns="segment"), "restart"),
    "a column of positions": (with_column(np.arange(3000) // 10 % 20), r"\[5\] look like behav"),
    "a column of states": (with_column(np.arange(3000) // 300 % 2), r"\[5\] look like behav"),
    "a column of licks": (with_column(LONG[::-1, 0], "Licks"), "'Licks'"),
    "more neurons than frames": (
        np.random.default_rng(0).random((120, 900)) < np.geomspace(0.01, 0.3, 900),
        "shorter side",
    ),
    "neurons that fire alike": (np.random.default_rng(0).random((8, 20, 100)) < 0.1, "unequal"),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_what_is_implausible_is_told(kind):
    source, cause = DOUBTFUL[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rp.load_raster(source)
    assert any(re.search(cause, str(warning.message)) for warning in caught)


def test_what_is_ordinary_or_confirmed_is_not():
    assert_holds(rp.load_raster({"spikes": samples(30_000), "fs": 30_000}), LONG)
    assert_holds(
        rp.load_raster([np.random.default_rng(0).permutation(t) for t in trains(LONG)]), LONG
    )
    rp.load_raster(DOUBTFUL["frames"][0], time_unit="s")
    rp.load_raster(DOUBTFUL["placeholders"][0], start=30)
    rp.load_raster(DOUBTFUL["a column of states"][0], units=range(5))
    onsets = np.random.default_rng(0).uniform(0, 2000, (4, 40, 1))
    rp.load_raster(list(np.sort((onsets + np.arange(3) * 0.006).reshape(4, -1))))  # slow bursts


def test_nwb_clocks_are_judged_too(tmp_path):
    with pytest.warns(UserWarning, match="time_unit='ms'"):
        rp.load_raster(path := save_nwb(new_nwb([1000 * t for t in trains(activity())]), tmp_path))
    assert_holds(rp.load_raster(path, time_unit="ms"), activity())
    nwb = new_nwb([np.sort(times) for times in restarting()])
    for k in range(8):
        nwb.add_trial(start_time=2.0 * k, stop_time=2.0 * k + 2)
    with pytest.warns(UserWarning, match="7 of the file's 8 trials lie outside"):
        rp.load_raster(save_nwb(nwb, tmp_path))


def test_trials_on_another_clock():
    with pytest.warns(UserWarning, match="spikes lie outside the trials"):
        rp.bin_spikes(trains(LONG), trials=np.arange(10).reshape(5, 2) / 40)


ONE_NEURON = {
    "columns": (
        pd.DataFrame({f"Sweep {k}": pd.Series(t) for k, t in enumerate(trains(SWEEPS))}),
        0,
    ),
    "cells": (trains(SWEEPS), 0),
    "cells beside conditions": ({"x": trains(SWEEPS), "condition": np.arange(12) % 3}, 0),
    "matrix": ({"spikes": SWEEPS.T, "trial_id": np.arange(12), "t": BIN * np.arange(100)}, 0),
    "matrix by column": ({"spikes": SWEEPS, "n_trials": 12}, 1),
    "headed matrix": (pd.DataFrame(SWEEPS).add_prefix("trial_"), 1),
}


@pytest.mark.parametrize("kind", ONE_NEURON)
def test_one_neurons_trials_are_no_population(kind):
    source, axis = ONE_NEURON[kind]
    with pytest.warns(UserWarning, match=f"trials of one neuron.*trial_axis={axis}"):
        rp.load_raster(source)
    assert_holds(rp.load_raster(source, trial_axis=axis), SWEEPS.T.reshape(-1, 1))


@pytest.mark.parametrize("shape", [(40, 12, 50), (50, 12, 40), (20, 30, 200), (100, 20, 30)])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_three_axes_in_any_order_are_right_or_told(shape, order):
    rng = np.random.default_rng(0)
    response = 1 + 4 * np.exp(-(((np.arange(shape[2]) - 15) / 4) ** 2))
    rates = rng.permutation(np.geomspace(0.01, 0.18, shape[1]))
    values = rng.random(shape) < rates[:, None] * response
    expected = np.vstack(values.transpose(0, 2, 1))
    axes = {"trial_axis": order.index(0), "neuron_axis": order.index(1)}
    assert_holds(rp.load_raster(values.transpose(order), **axes), expected)
    try:
        assert_holds(rp.load_raster(values.transpose(order)), expected)
    except (ValueError, UserWarning) as told:
        assert order != (0, 1, 2) or shape[0] > 3 * shape[2]
        assert set(told.arguments) & set(axes)  # noqa: PT017


def test_rows_of_trial_and_time_are_one_neuron():
    frame = pd.DataFrame(dict(zip(["time", "trial"], spike_list(SWEEPS), strict=True)))
    assert_holds(rp.load_raster(frame), SWEEPS.T.reshape(-1, 1))
