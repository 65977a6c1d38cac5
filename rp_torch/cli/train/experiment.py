"""The job that runs one of the papers' analyses."""

import inspect
import shutil
from pathlib import Path

from hydra.core.hydra_config import HydraConfig

from rp_torch.checks import warn
from rp_torch.cli.terminal import stage
from rp_torch.cli.train.config import Config, naming_keys, target
from rp_torch.cli.train.groups import key_of
from rp_torch.cli.train.split import load_split
from rp_torch.experiments.journal import Journal

_JOURNAL = "checkpoints/steps"


def run(config: Config, folder: Path, source: Path | None, *, progress: bool) -> str:
    """Do the experiment, skipping the steps finished in `source`, and return the summary."""
    hydra, experiment = HydraConfig.get(), target(config["experiment"])
    uses_data = "train" in inspect.signature(experiment).parameters
    unused = {"model", "rule", "prune", "drive", *(() if uses_data else ("dataset", "split"))}
    if ignored := [w for w in hydra.overrides.task if key_of(w).partition(".")[0] in unused]:
        keys = ", ".join(f"experiment.{key}" for key in experiment.keywords)
        warn(f"This experiment does not use {', '.join(ignored)}. Its own keys are {keys}.")
    data = []
    if uses_data:
        with stage("Reading the recording", progress):
            split = load_split(config)
        data = [split.train, split.test]
    if source and not source.samefile(folder) and (source / _JOURNAL).is_dir():
        shutil.copytree(source / _JOURNAL, folder / _JOURNAL)
    with naming_keys(config, "experiment"), Journal(folder / _JOURNAL, data, progress=progress):
        result = experiment(*data, seed=config["seed"])
    result.save(folder, hydra.runtime.choices["experiment"])
    shutil.rmtree((folder / _JOURNAL).parent, ignore_errors=True)
    return str(result.summary)
