"""`rp-analyze`: what a saved model says about a recording, as a page and tables."""

import sys
from pathlib import Path

from rp_torch.background import allowing_forks
from rp_torch.cli.reading import add_reader_options, naming_flags
from rp_torch.cli.terminal import Parser, errors_as_one_line, large_imports, plain_notices, stage

_ABOUT = """\
Say what a fitted model found in a recording: the couplings, what each neuron encodes, the states,
the most surprising moments, the captured information and the heat capacity. It writes report.html,
figures/ and tables/ to a folder. The couplings' errors assume that the model was fitted to this
recording, or to most of it."""
_EXAMPLES = """\
examples:
  rp-analyze runs/first/model.pt spikes.nwb
  rp-analyze runs/first spikes.nwb --covariates speed,position -o found"""


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    with errors_as_one_line(), plain_notices(sys.stderr), naming_flags():
        options = vars(_parser().parse_args(arguments))
        stored, data = options.pop("model").expanduser(), options.pop("data")
        folder, overwrite = options.pop("output").expanduser(), options.pop("overwrite")
        if (page := folder / "report.html").exists() and not overwrite:
            raise ValueError(f"{page} already exists. Choose another folder, or add --overwrite.")
        with large_imports():
            from rp_torch.cli.score.matching import load_model, read_for
            from rp_torch.report.assessment import Assessment
            from rp_torch.report.page import write_page
        model = load_model(stored)
        with stage("Reading the recording"):
            raster = read_for(model, data, options)
        with stage("Analysing"), allowing_forks():
            assessed = Assessment(model, raster, None, seed=0)
            written = write_page(assessed, page, None, None, "all", is_held_out=False)
        print(*written.headlines, f"The results are in {page}", sep="\n")


def _parser() -> Parser:
    parser = Parser.of_command("rp-analyze MODEL DATA [-o FOLDER] [options]", _ABOUT, _EXAMPLES)
    parser.add_argument("model", metavar="MODEL", type=Path, help="a model.pt, or its run folder")
    parser.add_argument("data", metavar="DATA", help="a recording: any file or folder that is read")
    parser.add_argument(
        "-o", "--output", metavar="FOLDER", type=Path, default="analysis", help="default: analysis"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier page there")
    add_reader_options(parser, {"bin_size": "seconds, if the model does not know its own"})
    return parser
