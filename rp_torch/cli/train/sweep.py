"""The start and the end of a multirun, which run here whatever launches the jobs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from rp_torch.cli.terminal import errors_as_one_line, large_imports, stage
from rp_torch.cli.train.cores import available_cores, share_of_cores
from rp_torch.cli.train.folder import (
    ERROR,
    SWEEP,
    claim,
    drop_replaced,
    jobs_of,
    shown,
    write_record,
)
from rp_torch.cli.train.groups import key_of
from rp_torch.cli.train.resume import folder_of, how_to_resume
from rp_torch.cli.words import command


class Sweep(Callback):
    """Starts the sweep once Hydra knows its folder.

    Hydra turns a callback's errors into warnings, and skips the last callback after a failure. So
    the sweep ends when `main` leaves `Sweep.scope`.
    """

    scope: ClassVar[ExitStack] = ExitStack()

    def on_multirun_start(self, config: DictConfig, **kwargs: object) -> None:
        with errors_as_one_line():
            self.scope.enter_context(_sweep(config))


@contextmanager
def _sweep(config: DictConfig) -> Iterator[None]:
    with large_imports():
        from rp_torch.cli.train.comparison import compare_jobs

    hydra = config.hydra
    folder = Path(hydra.sweep.dir)
    if hydra.sweeper._target_.endswith(".OptunaSweeper"):
        _prepare_optuna(config)
    elif hydra.launcher._target_.endswith(".LocalLauncher"):
        cores = available_cores()  # submitit's local executor starts all that it is given
        if hydra.sweeper.get("max_batch_size", True) is None:
            hydra.sweeper.max_batch_size = cores // share_of_cores(hydra.launcher, cores)
    resumed = config.resume and folder_of(config.resume).resolve() == folder.resolve()
    try:
        with nullcontext() if resumed else claim(folder, overwrite=config.overwrite is True):
            if not resumed:
                write_record(folder, overrides=list(hydra.overrides.task))
                OmegaConf.save(config, folder / SWEEP)  # not every sweeper does
            print(f"Sweeping into {shown(folder)}", flush=True)
            try:
                yield
            except Exception as error:  # a launcher has lost a job, or a sweeper has no result
                if len(_failed(folder)) == len(jobs_of(folder)):
                    _report_failures(folder)
                else:
                    error.add_note(f"To go on: {command(f'resume={shown(folder)}')}")
                raise
            if len(_failed(folder)) < len(jobs_of(folder)):
                with stage("Comparing the jobs"):
                    table = compare_jobs(folder)
                print(f"\n{table}\nThe results are in {shown(folder)}")
            _report_failures(folder)
            drop_replaced(folder)
    except KeyboardInterrupt as interrupt:
        raise KeyboardInterrupt(how_to_resume(folder, interrupt)) from None


def _failed(folder: Path) -> list[Path]:
    return [job for job in jobs_of(folder) if (job / ERROR).exists()]


def _report_failures(folder: Path) -> None:
    if failed := _failed(folder):
        first = (failed[0] / ERROR).read_text(encoding="utf-8")
        raise ValueError(f"{len(failed)} of {len(jobs_of(folder))} jobs failed. The first: {first}")


def _prepare_optuna(config: DictConfig) -> None:
    """Maximize, as a likelihood asks, and draw the same trials again when the sweep is resumed."""
    sweeper = config.hydra.sweeper
    typed = {key_of(word) for word in (*config.hydra.overrides.hydra, *config.hydra.overrides.task)}
    if "hydra.sweeper.direction" not in typed:
        sweeper.direction = "maximize"
    if sweeper.sampler.get("seed", 0) is None:
        sweeper.sampler.seed = config.seed
    swept = [word for word in config.hydra.overrides.task if "," in word]
    if "counts" in (*map(key_of, swept), *(sweeper.get("params") or ())):
        raise ValueError(
            "Likelihoods of counts and of 0/1 patterns cannot be compared, so counts cannot be "
            "tuned. Give counts=true or counts=false."
        )
    if config.split.get("validation_fraction") is None and "split.validation_fraction" not in typed:
        raise ValueError(
            "Tuning on the test patterns would flatter the test likelihood. Add "
            "split.validation_fraction=0.2, or split.validation_fraction=null to do so regardless."
        )
