"""`rp-score`: the surprise of each time bin of a recording, as CSV."""

import sys
from pathlib import Path

from rp_torch.cli.reading import add_reader_options, naming_flags
from rp_torch.cli.terminal import Parser, errors_as_one_line, large_imports, plain_notices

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


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    with errors_as_one_line(), plain_notices(sys.stderr), naming_flags():
        options = vars(_parser().parse_args(arguments))
        model, data = options.pop("model").expanduser(), options.pop("data")
        output, overwrite = options.pop("output"), options.pop("overwrite")
        if output and output.expanduser().exists() and not overwrite:
            raise ValueError(f"{output} already exists. Choose another name, or add --overwrite.")
        with large_imports():
            from rp_torch.cli.score.table import write_scores
        write_scores(model, data, output, options)


def _parser() -> Parser:
    parser = Parser.of_command("rp-score MODEL DATA [-o FILE] [options]", _ABOUT, _EXAMPLES)
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.pt, or its run folder")
    parser.add_argument("data", metavar="DATA", help="a recording: any file or folder that is read")
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help="instead of the terminal")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_reader_options(parser, {"bin_size": "seconds, if the model does not know its own"})
    return parser
