"""`rp-train`: from the command line to Hydra, which calls `run_job` once for each job."""

import sys

import hydra
from hydra.core.utils import env_override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from rp_torch.cli.groups import CONF, allow_uneven_keys
from rp_torch.cli.job import run_job
from rp_torch.cli.overrides import explain, quote_path, split_arguments
from rp_torch.cli.resume import recall
from rp_torch.cli.sweep import Sweep
from rp_torch.cli.terminal import errors_as_one_line


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    program, *own = sys.argv
    with errors_as_one_line():
        overrides, flags = split_arguments(own if arguments is None else arguments)
        try:
            overrides = allow_uneven_keys(recall([quote_path(word) for word in overrides]))
            # Hydra reads sys.argv, and prints errors itself unless it is asked for them in full.
            sys.argv = [program, *overrides, *flags]
            with env_override({"HYDRA_FULL_ERROR": "1"}), Sweep.scope:
                hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(explain(error, overrides)) from error
        finally:
            sys.argv = [program, *own]
