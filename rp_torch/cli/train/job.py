"""One job: a fit or an experiment, in its run folder."""

import json
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rp_torch.background import allowing_forks
from rp_torch.checks import check_choice, check_count
from rp_torch.cli.terminal import (
    any_encoding,
    describe,
    errors_as_one_line,
    large_imports,
    plain_notices,
    stage,
    wants_traceback,
)
from rp_torch.cli.train.config import Config, check_switch, without_nulls
from rp_torch.cli.train.cores import job_threads
from rp_torch.cli.train.folder import (
    ERROR,
    RECORD,
    SUMMARY,
    claim,
    drop_if_unused,
    drop_replaced,
    launch_folder,
    read_record,
    shown,
    write_record,
    write_whole,
)
from rp_torch.cli.train.groups import choices_of, drop_uneven_keys, label
from rp_torch.cli.train.legacy import without_wiring
from rp_torch.cli.train.mistakes import explain
from rp_torch.cli.train.resume import check_same_run, folder_of, how_to_resume

_QUICK = {"level": "quick"}


def run_job(settings: DictConfig) -> float | None:
    """What Hydra calls, in this process or in a launcher's.

    Returns:
        What a sweeper should maximize: bits per pattern on the validation patterns if there are
        any, or else on the test patterns. None for an experiment, and for a job that failed.
    """
    hydra = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    in_sweep = hydra.mode == RunMode.MULTIRUN
    try:
        with (
            any_encoding(),
            _recording_failure(folder, overrides) if in_sweep else errors_as_one_line(),
            _saying_how_to_resume(folder),
            plain_notices(sys.stdout),
        ):
            if in_sweep:
                print(f"\nJob {hydra.job.num}: {label(overrides)}", flush=True)
            config = _resolve(settings)
            for key in drop_uneven_keys(config, overrides, hydra.runtime.choices):
                print(f"{key} does not apply to this job.")
            _run(config, overrides, folder, in_sweep)
            return _score(folder)
    finally:
        drop_if_unused(folder)
    return None


def _score(folder: Path) -> float | None:
    if not (folder / "metrics.json").exists():
        return None
    metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    return metrics.get("validation_bits_per_pattern", metrics["test_bits_per_pattern"])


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
    """After Ctrl-C, and after SIGTERM unless something else, such as submitit, handles that."""
    is_ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    )
    if is_ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt as interrupt:
        raise KeyboardInterrupt(how_to_resume(folder, interrupt)) from None
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _resolve(settings: DictConfig) -> Config:
    try:
        config: Any = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise ValueError(explain(error, [])) from error
    config.setdefault("drive", {})  # a config of the user's own may lack it
    config.setdefault("analysis", _QUICK)
    for section in ("split", "dataset", "model", "drive", "rule", "prune", "trainer", "analysis"):
        if not isinstance(config.get(section), dict):
            raise ValueError(f"Expected {section} to have keys, got {config.get(section)!r}.")
    check_count("seed", config["seed"], minimum=0)
    check_switch("counts", config.setdefault("counts", False))
    if config["counts"] and config.get("experiment"):
        raise ValueError("The experiments are on 0/1 patterns. Leave out counts=true.")
    check_choice("analysis.level", config["analysis"].get("level"), choices_of("analysis"))
    check_switch("overwrite", config["overwrite"])
    check_switch("trainer.enable_progress_bar", config["trainer"]["enable_progress_bar"])
    return config


def _run(config: Config, overrides: list[str], folder: Path, in_sweep: bool) -> None:
    # A sweep has claimed its whole folder, so a record in a job's is of this very job: the sweep
    # was resumed, or the cluster has queued the job again.
    if in_sweep:
        source = folder if (folder / RECORD).exists() else None
    else:
        source = folder_of(config["resume"]) if config["resume"] else None

    hydra = HydraConfig.get()
    sweep = launch_folder() / hydra.sweep.dir if in_sweep else None
    config["model"] = without_wiring(
        config["model"], hydra.runtime.choices.get("model"), source, sweep
    )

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

    alone = not in_sweep or "n_jobs" not in hydra.launcher  # on the terminal
    progress = config["trainer"]["enable_progress_bar"] and alone and sys.stderr.isatty()
    with ExitStack() as stack:
        with stage("Starting", progress), large_imports():
            from rp_torch.cli.train.warm_up import warming_up

            stack.enter_context(job_threads(config["trainer"], hydra.launcher))
            stack.enter_context(allowing_forks())
            stack.enter_context(warming_up(config))
            if config.get("experiment"):
                from rp_torch.cli.train.experiment import run
            else:
                from rp_torch.cli.train.fitting import run
        stack.enter_context(ownership)
        if read_record(folder, "config") is None:
            write_record(folder, config=config, overrides=overrides)
        summary = run(config, folder, source, progress=progress)
        write_record(folder, config=config, overrides=overrides)
        write_whole(folder / SUMMARY, summary + "\n")
    drop_replaced(folder)
    print(f"{summary}\nThe results are in {shown(folder)}", flush=True)


def _is_finished(folder: Path, config: Config) -> bool:
    """Whether the run ended, and with the same limits, file and analyses as now."""
    recorded = {"analysis": _QUICK} | (read_record(folder, "config") or {})
    return (folder / SUMMARY).exists() and all(
        without_nulls(recorded.get(section, {})) == without_nulls(config[section])
        for section in ("trainer", "dataset", "analysis")
    )
