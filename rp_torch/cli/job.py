"""One job: a fit or an experiment, in its run folder."""

import inspect
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from rp_torch.checks import check_count
from rp_torch.cli import folder as run_folder
from rp_torch.cli.config import Config, load_split, naming_keys, target
from rp_torch.cli.cores import job_threads
from rp_torch.cli.folder import ERROR, RECORD, SUMMARY, read_record, shown, write_record
from rp_torch.cli.resume import check_same_run, find_checkpoint, folder_of, how_to_resume
from rp_torch.cli.terminal import describe, plain_notices


def run_job(settings: DictConfig) -> None:
    """What Hydra calls, in this process or in a launcher's. A sweep outlives a job that fails."""
    hydra = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), list(hydra.overrides.task)
    in_sweep = hydra.mode == RunMode.MULTIRUN
    if in_sweep:
        print(f"\nJob {hydra.job.num}: {' '.join(overrides)}", flush=True)
    try:
        config: Any = OmegaConf.to_container(settings, resolve=True, throw_on_missing=True)
        with plain_notices(sys.stdout), job_threads(config["trainer"], hydra.launcher):
            _run(config, overrides, folder, in_sweep)
    except KeyboardInterrupt:
        whole = Path(hydra.sweep.dir) if in_sweep else folder
        resumable = read_record(whole, "overrides") is not None
        raise KeyboardInterrupt(how_to_resume(whole) if resumable else "") from None
    except Exception as error:
        if not in_sweep:
            raise
        print(f"Job {hydra.job.num} failed: {describe(error)}", file=sys.stderr, flush=True)
        if not (folder / RECORD).exists():
            (folder / RECORD).mkdir()
            write_record(folder, overrides=overrides)
        run_folder.write_whole(folder / ERROR, describe(error) + "\n")
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra made it, and it goes only if it is empty


def _run(config: Config, overrides: list[str], folder: Path, in_sweep: bool) -> None:
    check_count("seed", config["seed"], minimum=0)
    run_folder.check_switch("overwrite", config["overwrite"])
    # A sweep has claimed its whole folder, so a record in a job's is of this very job: the sweep
    # was resumed, or the cluster has queued the job again.
    if in_sweep:
        source = folder if (folder / RECORD).exists() else None
    else:
        source = folder_of(config["resume"]) if config["resume"] else None

    ownership: AbstractContextManager[None] = nullcontext()
    if source is not None:
        check_same_run(source, config)
    if source is None or not source.samefile(folder):
        ownership = run_folder.claim(folder, overwrite=config["overwrite"])
    elif _is_finished(folder, config):
        print("This run has already finished.")
        print((folder / SUMMARY).read_text(encoding="utf-8"), end="")
        return

    with ownership:
        checkpoint = source and find_checkpoint(source)
        (folder / SUMMARY).unlink(missing_ok=True)
        (folder / ERROR).unlink(missing_ok=True)
        if read_record(folder, "config") is None:
            write_record(folder, config=config, overrides=overrides)
        if config.get("experiment"):
            summary = _experiment(config, folder)
        else:
            from rp_torch.cli.fitting import fit_and_report  # Lightning takes seconds to import

            summary = fit_and_report(config, folder, checkpoint)
        write_record(folder, config=config, overrides=overrides)
        run_folder.write_whole(folder / SUMMARY, summary + "\n")
    print(f"{summary}\nThe results are in {shown(folder)}", flush=True)


def _is_finished(folder: Path, config: Config) -> bool:
    """Whether the run ended, and under the same limits and on the same file as now."""
    recorded = read_record(folder, "config") or {}
    same = all(recorded.get(section) == config[section] for section in ("trainer", "dataset"))
    return same and (folder / SUMMARY).exists()


def _experiment(config: Config, folder: Path) -> str:
    run = target(config["experiment"])
    data = load_split(config) if "train" in inspect.signature(run).parameters else ()
    with naming_keys(config, "experiment"):
        result = run(*data, seed=config["seed"])
    result.save(folder, HydraConfig.get().runtime.choices["experiment"])
    return str(result.summary)
