import csv
import inspect
import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import rp_torch as rp
from rp_torch.cli.reading import reader_options

NAMES = ("=1+1", "+b", "c")
RATES = np.array([0.1, 0.2, 0.4])
PATTERNS = np.random.default_rng(0).random((200, 3)) < RATES
PATTERNS[[0, -1]] = True
SURPRISE = -np.log(np.where(PATTERNS, RATES, 1 - RATES)).sum(1)


def save_model(unit_ids=NAMES, bin_size=0.05, rates=RATES):
    model = rp.Independent(len(rates))
    model.readout.weight.data = torch.tensor(np.log(1 / rates - 1), dtype=torch.float32)
    model.unit_ids, model.bin_size = unit_ids, bin_size
    rp.normalize(model)
    rp.save(model, "run/model.pt")


def save_spikes(names=NAMES):
    """The patterns as spikes in bins of 50 ms from 10 s on, among those of one more unit."""
    rows = [(names[unit], 10.01 + 0.05 * at) for at, unit in np.argwhere(PATTERNS)]
    lines = [f"{name},{time:.3f}" for name, time in [*rows, ("a", 12.0)]]
    Path("spikes.csv").write_text("\n".join(["unit,time", *lines]), "utf-8")


def columns(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def assert_close(texts, values):
    np.testing.assert_allclose(np.array(texts, float), values, atol=1e-5)


def test_spikes_are_scored_in_the_models_bins_and_units(rp_score):
    save_model()
    save_spikes()
    outcome = rp_score("run/model.pt spikes.csv")
    table = columns(outcome.out)
    assert list(table) == ["bin", "time", "surprise", "active_units"]
    assert_close(table["time"], 10 + 0.05 * np.arange(200))
    assert_close(table["surprise"], SURPRISE)
    assert table["active_units"][0] == "'=1+1 '+b c"
    assert not any(cell.startswith(("=", "+")) for cell in table["active_units"])
    assert outcome.err.startswith("Raster(4 neurons")


def test_reader_options_are_flags(rp_score):
    save_model()
    save_spikes()
    outcome = rp_score("run spikes.csv --events 11,13 --event-window=-0.1,0.2 --labels =go,stop")
    table = columns(outcome.out)
    assert_close(table["surprise"], np.r_[SURPRISE[18:24], SURPRISE[58:64]])
    assert table["label"] == ("'=go",) * 6 + ("stop",) * 6
    assert len(set(table["trial"])) == 2


def test_other_units_are_refused_until_they_are_listed(rp_score):
    save_model()
    save_spikes(names="zyx")
    outcome = rp_score("run spikes.csv")
    assert outcome.code == 1
    assert "lacks the model's units ['=1+1', '+b', 'c']" in outcome.err.splitlines()[-1]
    assert_close(columns(rp_score("run spikes.csv --units z,y,x").out)["surprise"], SURPRISE)


def test_a_matrix_has_times_only_if_some_bin_size_is_known(rp_score):
    np.save("matrix.npy", PATTERNS.T)
    save_model(unit_ids=None, bin_size=None)
    outcome = rp_score("run matrix.npy")
    assert "Warning" not in outcome.err
    assert set(columns(outcome.out)["time"]) == {""}
    assert_close(columns(outcome.out)["surprise"], SURPRISE)

    save_model()
    outcome = rp_score("run matrix.npy")
    assert_close(columns(outcome.out)["time"], 0.05 * np.arange(200))
    assert "taken to be 0.05 s" in outcome.err
    assert "matched by position" in outcome.err


def test_finer_bins_are_merged_and_wider_ones_refused(rp_score):
    save_model(unit_ids=None)
    fine = np.zeros((1000, 3), bool)
    fine[3::5] = PATTERNS
    np.save("fine.npy", fine)
    assert_close(columns(rp_score("run fine.npy --matrix-bin-size 0.01").out)["surprise"], SURPRISE)
    assert "wider than the model's" in rp_score("run fine.npy --matrix-bin-size 0.1").err


def test_a_model_of_windows_gets_windows(rp_score):
    save_model(tuple(f"{name}@{k}" for k in range(2) for name in NAMES), rates=np.tile(RATES, 2))
    save_spikes()
    assert_close(columns(rp_score("run spikes.csv").out)["surprise"], SURPRISE[:-1] + SURPRISE[1:])


def test_a_file_is_overwritten_only_when_asked(rp_score):
    save_model()
    save_spikes()
    Path("out.csv").write_text("mine")
    assert "--overwrite" in rp_score("run spikes.csv -o out.csv").error
    assert Path("out.csv").read_text() == "mine"
    assert rp_score("run spikes.csv -o out.csv --overwrite").out == ""
    assert_close(columns(Path("out.csv").read_text())["surprise"], SURPRISE)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run", "required: DATA"),
        ("run nothing.mat", "nothing.mat"),
        ("nothing.pt wide.npy", "no model file"),
        ("wide.npy wide.npy", "not a model file"),
        ("run wide.npy", "3 neurons and the data has 6"),
        ("run square.npy", "--neuron-axis"),
        ("run wide.npy --bin-size 0.1", "bins of 0.05 s"),
        ("run wide.npy --start soon", "--start"),
    ],
)
def test_a_mistake_ends_in_one_line_and_no_table(words, message, rp_score):
    save_model()
    np.save("wide.npy", np.tile(PATTERNS, 2))
    np.save("square.npy", PATTERNS[:4])
    outcome = rp_score(words)
    assert (outcome.code, outcome.out) == (1, "")
    assert outcome.err.splitlines()[-1].startswith("Error: ")
    assert message in outcome.err.splitlines()[-1]


def test_the_flags_are_the_options_of_the_reader():
    parameters = inspect.signature(rp.load_raster).parameters.values()
    assert reader_options().keys() == {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}


def test_unit_names_are_taken_as_typed(rp_score):
    save_model(unit_ids=None)
    times = {name: 10.01 + 0.05 * np.flatnonzero(PATTERNS[:, i]) for i, name in enumerate("abc")}
    spikes = {"3.10": times["a"], "3.1": times["c"], "4.0": times["b"], "5.1": times["c"]}
    Path("spikes.json").write_text(json.dumps({name: list(at) for name, at in spikes.items()}))
    table = columns(rp_score("run spikes.json --units 3.10,4.0,3.1").out)
    assert table["active_units"][0] == "3.10 4.0 3.1"
    assert_close(table["surprise"], SURPRISE)


def test_a_table_that_is_piped_keeps_names_that_the_stream_cannot_spell(rp_score, monkeypatch):
    names = ("λ", "é", "c")
    save_model(names)
    save_spikes(names)
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", pipe)
    assert rp_score("run spikes.csv").code == 0
    assert columns(pipe.buffer.getvalue().decode("utf-8"))["active_units"][0] == "λ é c"
