"""From a stored model and a recording to the table of surprises."""

import csv
import io
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np

import rp_torch as rp
from rp_torch.cli.score.matching import load_model, read_for
from rp_torch.cli.terminal import stage
from rp_torch.storage import atomically
from rp_torch.text import as_text_cell


def write_scores(stored: Path, data: str, output: Path | None, options: dict[str, Any]) -> None:
    """Write the table to `output` or standard output. `options` are those of `load_raster`."""
    model = load_model(stored)
    with stage("Reading the recording"):
        raster = read_for(model, data, options)
    with stage("Scoring"):
        surprise = -rp.evaluate(model, raster).log_probs
    if output is None:
        _write_stdout(raster, surprise)
        return
    with atomically(output) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        write_csv(file, raster, surprise)


def write_csv(file: TextIO, raster: rp.Raster, surprise: np.ndarray) -> None:
    """One row for each pattern. The time is empty where the bins' width is not known."""
    columns: dict[str, Iterable[object]] = {
        "bin": range(len(raster)),
        "time": [""] * len(raster) if raster.times is None else raster.times.round(9).tolist(),
        "surprise": surprise.round(6).tolist(),
    }
    for name, values in (("trial", raster.trials), ("label", raster.labels)):
        if values is not None:
            columns[name] = map(as_text_cell, values.tolist())
    names = np.array([as_text_cell(str(unit)) for unit in raster.unit_ids], object)
    columns["active_units"] = (" ".join(names[row]) for row in raster.patterns.numpy().view(bool))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))


def _write_stdout(raster: rp.Raster, surprise: np.ndarray) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)  # as in a file of ours
    try:
        write_csv(sys.stdout, raster, surprise)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
