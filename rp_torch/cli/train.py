"""`rp-train`: from the command line to Hydra, which calls `run_job` once for each job."""

import os
import sys
from pathlib import Path
from unittest import mock

import hydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from rp_torch.cli.job import run_job
from rp_torch.cli.overrides import explain, quote_paths
from rp_torch.cli.resume import recall
from rp_torch.cli.sweep import Sweep
from rp_torch.cli.terminal import errors_as_one_line

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    with errors_as_one_line():
        arguments = sys.argv[1:] if arguments is None else arguments
        try:
            arguments = recall(quote_paths(arguments))
            # It reads sys.argv, and prints errors itself unless it is asked for them in full.
            with (
                mock.patch.object(sys, "argv", [sys.argv[0], *arguments]),
                mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
                Sweep.scope,
            ):
                hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(explain(error, arguments, CONF)) from error
