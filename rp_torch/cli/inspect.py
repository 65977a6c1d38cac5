"""`rp-inspect`: what a file holds, how it would be read, and what else it could mean."""

from __future__ import annotations

import shlex
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rp_torch.cli import words
from rp_torch.cli.reading import add_reader_options, flag, naming_flags
from rp_torch.cli.terminal import Parser, errors_as_one_line, one_line

if TYPE_CHECKING:  # --help does not wait for torch
    from rp_torch.data import Raster
    from rp_torch.data.errors import Alternative

_ABOUT = """\
Look at a recording before fitting it. This says what the file holds, how it would be read and why,
what is doubtful, what else it could mean, and the words to pass to rp-train. The exit code is 1 if
the file cannot be read with these options."""
_EXAMPLES = """\
examples:
  rp-inspect recording.nwb
  rp-inspect recording.nwb --trials trials --labels stimulus -o recording.png
  rp-inspect spikes.mat --variable spikes --neuron-axis 0
  rp-inspect spikes.csv --covariates pose.csv:nose --frame-rate 30 -o recording.png
  rp-inspect suite2p/plane0 --threshold 2"""
MOST_LINES = 40  # of a file's contents


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command with `argv`, by default the arguments of this process."""
    with errors_as_one_line(), naming_flags():
        options = vars(_parser().parse_args(argv))
        path, output = options.pop("data").expanduser(), options.pop("output")
        if output and output.exists() and not options["overwrite"]:
            raise ValueError(f"{output} already exists. Choose another name, or add --overwrite.")
        del options["overwrite"]
        raster = _inspect(path, options)
        settings = [words.setting(f"dataset.{k}", v) for k, v in {"path": path, **options}.items()]
        print(f"\nTo fit it\n  rp-train dataset=file {' '.join(map(_quoted, settings))}")
        if output:
            _draw(raster, output)


def _inspect(path: Path, given: Mapping[str, Any]) -> Raster:
    from rp_torch.data.errors import ReadError, naming
    from rp_torch.data.io.contents import describe_contents
    from rp_torch.data.io.registry import open_source, recognize
    from rp_torch.data.loading import read_source
    from rp_torch.data.options import Options

    alternatives: Sequence[Alternative] = ()
    with ExitStack() as open_files, warnings.catch_warnings(record=True) as doubts, naming(path):
        warnings.simplefilter("always", UserWarning)
        try:
            source = open_source(path, Options(**given), open_files)
            known = recognize(source)
            _section("Format", [f"{known.name}, known by: {known.marks}", known.rules])
            try:
                raster, alternatives = read_source(source)
            finally:  # what it holds helps most when it cannot be read
                with suppress(ReadError):
                    _table("Holds", describe_contents(source))
            _section("Read as", _describe(raster))
            return raster
        except ReadError as error:
            alternatives = error.alternatives
            raise
        finally:
            notices = [str(w.message) for w in doubts if issubclass(w.category, UserWarning)]
            _section("Warnings", dict.fromkeys(notices))
            _table(
                "Could also be read with", [(_flags(a.options), a.meaning) for a in alternatives]
            )


def _describe(raster: Raster) -> list[str]:
    import numpy as np

    from rp_torch.data.raster import describe_lost_spikes
    from rp_torch.data.units import abridge

    width = f"of {raster.bin_size * 1e3:g} ms" if raster.bin_size else "of unknown width"
    lines = [f"{raster.n_neurons:,} neurons × {len(raster):,} bins {width}"]
    if raster.times is not None:
        end = raster.times.max() + (raster.bin_size or 0)
        lines[0] += f", from {raster.times.min():g} to {end:g} s"
    lines.append(f"how: {raster.origin}")
    lines.append(f"units: {abridge(raster.unit_ids) if raster.has_unit_names else 'unnamed'}")
    rates = raster.counts.numpy().mean(axis=0) / (raster.bin_size or 1)
    low, middle, high = np.quantile(rates, [0, 0.5, 1])
    unit = "Hz" if raster.bin_size else "a bin"
    lines.append(f"rates: {low:.3g} to {high:.3g} {unit}, median {middle:.3g}")
    lines.append(describe_lost_spikes(raster))
    if raster.trials is not None:
        lengths = np.unique(raster.trials, return_counts=True)[1]
        span = " to ".join(f"{n:,}" for n in np.unique([lengths.min(), lengths.max()]))
        lines.append(f"trials: {len(lengths):,} of {span} bins")
    if raster.labels is not None:
        lines.append(f"labels: {abridge(np.unique(raster.labels).tolist())}")
    for name, values in raster.covariates.items():
        is_number = values.dtype.kind in "iuf"
        held = (
            f"{values.min():g} to {values.max():g}"
            if is_number
            else abridge(np.unique(values).tolist())
        )
        lines.append(f"covariate {name} {list(values.shape)}: {held}")
    return lines


def _quoted(word: str) -> str:
    """For a shell; in double quotes where Hydra's single ones would make it hard to read."""
    return f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word)


def _flags(options: Mapping[str, object]) -> str:
    pairs = (([] if name == "path" else [flag(name)], str(v)) for name, v in options.items())
    return shlex.join(word for name, value in pairs for word in (*name, value))


def _printable(text: str) -> str:
    """A file's own text, without what a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in one_line(text))


def _section(title: str, paragraphs: Iterable[str]) -> None:
    lines = [
        textwrap.fill(
            _printable(text.replace("`", "")), 100, initial_indent="  ", subsequent_indent="    "
        )
        for text in paragraphs
        if text
    ]
    if lines:
        print("\n" * (title != "Format") + title, *lines, sep="\n")


def _table(title: str, rows: Sequence[tuple[str, str]]) -> None:
    shown = [(_printable(name), _printable(text)) for name, text in rows[:MOST_LINES]]
    width = min(50, max((len(name) for name, _ in shown), default=0))
    lines = [
        textwrap.fill(
            text, 100, initial_indent=f"  {name:<{width}}  ", subsequent_indent=" " * (width + 4)
        )
        for name, text in shown
    ]
    lines += [f"  and {len(rows) - len(shown):,} more"] * (len(rows) > len(shown))
    if lines:
        print(f"\n{title}", *lines, sep="\n")


def _draw(raster: Raster, output: Path) -> None:
    from rp_torch.report.recording import plot_recording
    from rp_torch.storage import atomically

    figure = plot_recording(raster)
    with atomically(output) as draft:
        figure.savefig(draft, format=output.suffix[1:].lower() or "png")
    print(f"\nThe picture is in {output}")


def _parser() -> Parser:
    parser = Parser.of_command("rp-inspect DATA [-o PICTURE] [options]", _ABOUT, _EXAMPLES)
    parser.add_argument("data", metavar="DATA", type=Path, help="a recording's file or folder")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        type=Path,
        help="draw the raster, the covariates, the rates and the trials, as .png, .pdf or .svg",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace PICTURE if it exists")
    add_reader_options(parser)
    return parser
