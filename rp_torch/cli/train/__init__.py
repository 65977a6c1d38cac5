"""`rp-train`: from the command line to Hydra, which calls `run_job` once for each job.

Nothing imports torch until a job has a whole config, so help and mistakes come at once.
"""

import io
import string
import sys
from contextlib import redirect_stdout

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from rp_torch.cli.terminal import errors_as_one_line
from rp_torch.cli.train.arguments import help_as_text, prepare
from rp_torch.cli.train.groups import groups, read_yaml
from rp_torch.cli.train.job import run_job
from rp_torch.cli.train.mistakes import explain
from rp_torch.cli.train.sweep import Sweep
from rp_torch.cli.words import CONF


def main(arguments: list[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    program, *own = sys.argv
    overrides: list[str] = []
    flags: list[str] = []
    HydraConfig.instance().cfg = None  # an earlier sweep in this process leaves its own
    with errors_as_one_line(), help_as_text():
        try:
            overrides, flags = prepare(own if arguments is None else arguments)
            if "--help" in flags and {*flags} <= {"--help", "--resolve", "--multirun"}:
                _print_help([program, *overrides, *({*flags} & {"--resolve"})])
            else:
                _run_hydra([program, *overrides, *flags])
        except (HydraException, OmegaConfBaseException) as error:
            raise ValueError(explain(error, overrides, sweeps="--multirun" in flags)) from error


def _run_hydra(argv: list[str]) -> None:
    """Hydra reads sys.argv, and prints errors itself unless it is asked for them in full."""
    before, sys.argv = sys.argv, argv
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}), Sweep.scope:
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = before


def _print_help(argv: list[str]) -> None:
    """What Hydra would print, without the second that it takes to list the groups."""
    with redirect_stdout(io.StringIO()) as keys:
        _run_hydra([*argv, "--cfg=job"])
    choices = {
        group: sorted(path.stem for path in CONF.glob(f"{group}/*.yaml")) for group in groups()
    }
    listed = "".join(f"{group}: {', '.join(names)}\n" for group, names in choices.items())
    template = string.Template(read_yaml(CONF / "hydra/help/rp_train.yaml")["template"])
    print(template.substitute(APP_CONFIG_GROUPS=listed, CONFIG=keys.getvalue()).rstrip())
    raise SystemExit(0)
