"""One job: a fit or an experiment, in its run folder."""

import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rp_torch.checks import check_count, warn
from rp_torch.cli.config import Config, check_switch, load_split, naming_keys, target
from rp_torch.cli.cores import job_threads
from rp_torch.cli.folder import (
    ERROR,
    RECORD,
    SUMMARY,
    claim,
    drop_if_unused,
    read_record,
    shown,
    write_record,
    write_whole,
)
from rp_torch.cli.groups import drop_uneven_keys, key_of
from rp_torch.cli.overrides import explain, label
from rp_torch.cli.resume import check_same_run, find_checkpoint, folder_of, how_to_resume
from rp_torch.cli.terminal import describe, errors_as_one_line, plain_notices, wants_traceback


def run_job(settings: DictConfig) -> None:
    """What Hydra calls, in this process or in a launcher's."""
    hydra = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    in_sweep = hydra.mode == RunMode.MULTIRUN
    if in_sweep:
        print(f"\nJob {hydra.job.num}: {label(overrides)}", flush=True)
    try:
        with (
            _recording_failure(folder, overrides) if in_sweep else errors_as_one_line(),
            _saying_how_to_resume(folder),
            plain_notices(sys.stdout),
        ):
            config = _resolve(settings)
            for key in drop_uneven_keys(config, overrides, hydra.runtime.choices):
                print(f"{key} does not apply to this job.")
            with job_threads(config["trainer"], hydra.launcher):
                _run(config, overrides, folder, in_sweep)
    finally:
        drop_if_unused(folder)


@contextmanager
def _recording_failure(folder: Path, overrides: list[str]) -> Iterator[None]:
    """A sweep outlives a job that fails, and finds the reason in the job's folder."""
    try:
        yield
    except Exception as error:
        if wants_traceback():
            traceback.print_exc()
        print(f"The job in {shown(folder)} failed: {describe(error)}", file=sys.stderr, flush=True)
        if not (folder / RECORD).exists():
            (folder / RECORD).mkdir(parents=True)
            write_record(folder, overrides=overrides)
        write_whole(folder / ERROR, describe(error) + "\n")


@contextmanager
def _saying_how_to_resume(folder: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        raise KeyboardInterrupt(how_to_resume(folder)) from None


def _resolve(settings: DictConfig) -> Config:
    try:
        config: Any = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise ValueError(explain(error, [])) from error
    for section in ("split", "dataset", "model", "rule", "prune", "trainer"):
        if not isinstance(config.get(section), dict):
            raise ValueError(f"Expected {section} to have keys, got {config.get(section)!r}.")
    check_count("seed", config["seed"], minimum=0)
    check_switch("overwrite", config["overwrite"])
    return config


def _run(config: Config, overrides: list[str], folder: Path, in_sweep: bool) -> None:
    # A sweep has claimed its whole folder, so a record in a job's is of this very job: the sweep
    # was resumed, or the cluster has queued the job again.
    if in_sweep:
        source = folder if (folder / RECORD).exists() else None
    else:
        source = folder_of(config["resume"]) if config["resume"] else None

    (folder / ERROR).unlink(missing_ok=True)
    ownership: AbstractContextManager[None] = nullcontext()
    if source is not None:
        check_same_run(source, config)
    if source is None or not source.samefile(folder):
        ownership = claim(folder, overwrite=config["overwrite"])
    elif _is_finished(folder, config):
        print("This run has already finished.")
        print((folder / SUMMARY).read_text(encoding="utf-8"), end="")
        return

    with ownership:
        checkpoint = source and find_checkpoint(source)
        (folder / SUMMARY).unlink(missing_ok=True)
        if read_record(folder, "config") is None:
            write_record(folder, config=config, overrides=overrides)
        if config.get("experiment"):
            summary = _experiment(config, overrides, folder)
        else:
            from rp_torch.cli.fitting import fit_and_report  # Lightning takes seconds to import

            alone = not in_sweep or "n_jobs" not in HydraConfig.get().launcher
            summary = fit_and_report(config, folder, checkpoint, alone=alone)
        write_record(folder, config=config, overrides=overrides)
        write_whole(folder / SUMMARY, summary + "\n")
    print(f"{summary}\nThe results are in {shown(folder)}", flush=True)


def _is_finished(folder: Path, config: Config) -> bool:
    """Whether the run ended, and under the same limits and on the same file as now."""
    recorded = read_record(folder, "config") or {}
    same = all(recorded.get(section) == config[section] for section in ("trainer", "dataset"))
    return same and (folder / SUMMARY).exists()


def _experiment(config: Config, overrides: list[str], folder: Path) -> str:
    run = target(config["experiment"])
    uses_data = "train" in inspect.signature(run).parameters
    unused = {"model", "rule", "prune", *(() if uses_data else ("dataset", "split"))}
    if ignored := [word for word in overrides if key_of(word).partition(".")[0] in unused]:
        keys = ", ".join(f"experiment.{key}" for key in run.keywords)
        warn(f"This experiment does not use {', '.join(ignored)}. Its own keys are {keys}.")
    data = load_split(config) if uses_data else ()
    with naming_keys(config, "experiment"):
        result = run(*data, seed=config["seed"])
    result.save(folder, HydraConfig.get().runtime.choices["experiment"])
    return str(result.summary)
