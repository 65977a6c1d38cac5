"""`rp-score`: the surprise of each time bin of a recording, as CSV."""

import argparse
import csv
import inspect
import os
import re
import sys
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import yaml

import rp_torch as rp
from rp_torch.cli.matching import read_for
from rp_torch.cli.terminal import Parser, as_text_cell, errors_as_one_line, plain_notices
from rp_torch.storage import atomically

_ABOUT = """\
Say how surprising each time bin of a recording is under a fitted model. The recording is cut into
the model's bins, and its units are put in the model's order. The CSV has the columns bin, time (the
bin's start in seconds), surprise (-log p in nats), trial and label where the recording has them,
and active_units."""
_EXAMPLES = """\
examples:
  rp-score runs/first/model.pt session2.nwb > surprise.csv
  rp-score runs/first spikes.mat --variable spikes --neuron-axis 0 -o surprise.csv
  rp-score runs/first phy_folder --start 600 --stop 1200
  rp-score runs/first spikes.csv --events 10,20,30 --event-window=-0.1,0.5"""
_READER = [
    parameter
    for parameter in inspect.signature(rp.load_raster).parameters.values()
    if parameter.kind is parameter.KEYWORD_ONLY
]


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    with errors_as_one_line(), plain_notices(sys.stderr):
        options = vars(_parser().parse_args(arguments))
        output, overwrite = options.pop("output"), options.pop("overwrite")
        if output and output.exists() and not overwrite:
            raise ValueError(f"{output} already exists. Choose another name, or add --overwrite.")
        model = _load(options.pop("model"))
        try:
            raster = read_for(model, options.pop("data"), **options)
        except ValueError as error:
            named = [p.name for p in _READER if re.search(rf"(?<!-)\b{p.name}\b", str(error))]
            if named and "--" not in str(error):
                error.add_note(f"(On the command line: {', '.join(map(_flag, named))})")
            raise
        surprise = -rp.evaluate(model, raster.patterns).log_probs
        if output:
            with atomically(output) as draft, draft.open("w", newline="", encoding="utf-8") as file:
                write_csv(file, raster, surprise)
        else:
            _write_stdout(raster, surprise)


def write_csv(file: TextIO, raster: rp.Raster, surprise: np.ndarray) -> None:
    """One row for each pattern. The time is empty where the bins' width is not known."""
    columns: dict[str, Any] = {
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
    try:
        write_csv(sys.stdout, raster, surprise)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _load(path: Path) -> rp.EnergyModel:
    path = path.expanduser()
    model = rp.load(path / "model.pt" if path.is_dir() else path)
    if not isinstance(model, rp.EnergyModel):
        raise ValueError(
            f"{path} holds a {type(model).__name__}, which gives no surprise. Score with a model "
            "such as rp.RPCircuit."
        )
    if model.normalizer is None:
        print("The model was saved without its normalizer; estimating that now.", file=sys.stderr)
        rp.normalize(model, seed=0)
    return model


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="rp-score",
        usage="rp-score MODEL DATA [-o FILE] [options]",
        description=_ABOUT,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.pt, or its run folder")
    parser.add_argument("data", metavar="DATA", help="a recording: any file or folder that is read")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="instead of the terminal")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    reading = parser.add_argument_group("how to read DATA (write a list as a,b or [[a,b],[c,d]])")
    helps = _reader_helps() | {"bin_size": "in seconds, if the model does not know its own."}
    for parameter in _READER:
        kinds = getattr(parameter.annotation, "__args__", [parameter.annotation])
        reading.add_argument(
            _flag(parameter.name),
            type=kinds[0] if kinds[0] in (int, float, str) else name_or_list,
            default=argparse.SUPPRESS,
            metavar="X",
            help=helps.get(parameter.name, "").replace("%", "%%").replace("`", ""),
        )
    return parser


def name_or_list(text: str) -> Any:
    """A variable's name, a number, or a list of those."""
    if "," in text and not text.startswith("["):
        text = f"[{text}]"
    try:  # as text throughout, since YAML would take a unit named "no" or "010" for something else
        return _numbers(yaml.load(text, yaml.BaseLoader) if text.startswith("[") else text)
    except yaml.YAMLError as error:
        raise ValueError(text) from error


def _numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def _reader_helps() -> dict[str, str]:
    """What the docstring of `load_raster` says of each argument."""
    entries = re.findall(
        r"^    ([\w, ]+): (.*(?:\n {8}.*)*)", inspect.getdoc(rp.load_raster) or "", re.M
    )
    return {name: text for names, text in entries for name in names.split(", ")}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
