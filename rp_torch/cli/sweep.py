"""The start and the end of a multirun, which run here whatever launches the jobs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from rp_torch.cli.comparison import compare_jobs
from rp_torch.cli.cores import available_cores, share_of_cores
from rp_torch.cli.folder import ERROR, claim, jobs_of, shown, write_record
from rp_torch.cli.overrides import command
from rp_torch.cli.resume import folder_of, how_to_resume
from rp_torch.cli.terminal import errors_as_one_line


class Sweep(Callback):
    """Starts the sweep once Hydra knows its folder.

    Hydra turns a callback's errors into warnings, and skips the last callback after a failure. So
    the sweep ends when `main` leaves `Sweep.scope`.
    """

    scope: ClassVar[ExitStack] = ExitStack()

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with errors_as_one_line():
            self.scope.enter_context(_sweep(config))


@contextmanager
def _sweep(config: DictConfig) -> Iterator[None]:
    hydra = config.hydra
    folder = Path(hydra.sweep.dir)
    if hydra.launcher._target_.endswith(".LocalLauncher") and not hydra.sweeper.max_batch_size:
        cores = available_cores()  # submitit's local executor starts all that it is given
        hydra.sweeper.max_batch_size = cores // share_of_cores(hydra.launcher, cores)
    resumed = config.resume and folder_of(config.resume).resolve() == folder.resolve()
    with nullcontext() if resumed else claim(folder, overwrite=config.overwrite is True):
        if not resumed:
            write_record(folder, overrides=list(hydra.overrides.task))
        print(f"Sweeping into {shown(folder)}", flush=True)
        try:
            yield
        except KeyboardInterrupt:
            raise KeyboardInterrupt(how_to_resume(folder)) from None
        except Exception as error:  # a launcher has lost a job
            if jobs_of(folder):
                error.add_note(f"To go on: {command(f'resume={shown(folder)}')}")
            raise
        jobs = jobs_of(folder)
        failed = [job for job in jobs if (job / ERROR).exists()]
        if len(failed) < len(jobs):
            print(f"\n{compare_jobs(folder)}\nThe results are in {shown(folder)}")
        if failed:
            first = (failed[0] / ERROR).read_text(encoding="utf-8")
            raise ValueError(f"{len(failed)} of {len(jobs)} jobs failed. The first: {first}")
