"""The main job: fit the configured model under Lightning."""

import functools
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import lightning
import numpy as np
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

import rp_torch as rp
from rp_torch import training
from rp_torch.checks import check_count, check_positive
from rp_torch.cli.config import Config, check_switch, load_split, naming_keys, target, without_nulls
from rp_torch.cli.folder import CHECKPOINT
from rp_torch.cli.processes import process_group
from rp_torch.cli.results import write_results

_WATCHED = 2048  # test patterns whose flow is plotted during the fit; they decide nothing


def fit_and_report(config: Config, folder: Path, checkpoint: Path | None, *, alone: bool) -> str:
    """Fit, or go on from `checkpoint`; fill the run folder; and return the summary.

    A job that is not `alone` on the terminal shows no progress.
    """
    settings = _check_trainer(config["trainer"])
    settings["enable_progress_bar"] &= alone and sys.stderr.isatty()
    train, test = load_split(config)
    make = target(config["model"])
    if make.func is rp.autofit:
        _check_nothing_is_chosen(config)
        with naming_keys(config, "model"):
            model = make(train, progress=settings["enable_progress_bar"])
        return write_results(model, model.search.fit, train, test, config, folder)

    with naming_keys(config, "model"):
        model = make(n_neurons=train.n_neurons)
    with naming_keys(config, "rule", "prune"):
        module = target(without_nulls(config["rule"]))(model, seed=config["seed"])
        schedule = target(without_nulls(config["prune"]))() if config["prune"] else None
        watched = np.linspace(0, len(test) - 1, min(len(test), _WATCHED)).astype(int)
        data = training.RasterDataModule(train, test[watched])
        work = functools.partial(_train, module, data, schedule, settings, folder, checkpoint)
        try:
            with process_group(settings["devices"], work):
                work()
        except SystemExit as stop:  # also Lightning's answer to a Ctrl-C that could not wait
            if isinstance(stop, training.Interrupted) or isinstance(
                stop.__context__, KeyboardInterrupt
            ):
                raise KeyboardInterrupt from None
            raise  # submitit's, when it queues the job again
    return write_results(model, module.report, train, test, config, folder)


def _train(
    module: lightning.LightningModule,
    data: training.RasterDataModule,
    schedule: Any,
    settings: Config,
    folder: Path,
    checkpoint: Path | None,
) -> None:
    """One process's part of the fit."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.simplefilter("ignore", PossibleUserWarning)  # advice on loaders and GPUs

    settings = dict(settings)
    seconds = settings.pop("checkpoint_seconds")
    callbacks = [
        training.ResumeCheckpoint(folder / CHECKPOINT, every_seconds=seconds),
        training.ReadoutHistogram(),
    ]
    if schedule is not None:
        callbacks.append(training.PruningCallback(schedule))
    if settings["enable_progress_bar"]:
        callbacks.append(training.FitProgressBar())
    defaults: Config = {
        "strategy": "ddp" if settings["devices"] > 1 else "auto",
        "max_epochs": -1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_autolog_hparams": False,  # they are logged at the end, with the test likelihood
    }
    logger = TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)
    try:
        trainer = lightning.Trainer(
            default_root_dir=folder,
            logger=logger,
            callbacks=callbacks,
            plugins=[_ThisMachine(settings["devices"])],
            **defaults | settings,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ValueError(f"Lightning refuses the trainer's settings: {error}") from error
    trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)


class _ThisMachine(LightningEnvironment):
    """Keeps Lightning from starting processes, or taking a cluster's job for a distributed one."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return int(os.environ["LOCAL_RANK"]) if self.size > 1 else 0

    def node_rank(self) -> int:
        return 0


def _check_trainer(trainer: Config) -> Config:
    """The `trainer` section without the threads, which are set already, and without nulls."""
    check_positive("trainer.checkpoint_seconds", trainer["checkpoint_seconds"])
    check_switch("trainer.enable_progress_bar", trainer["enable_progress_bar"])
    for limit in ("max_steps", "max_epochs"):
        if trainer[limit] not in (None, -1):
            check_count(f"trainer.{limit}", trainer[limit])
    return without_nulls(trainer | {"threads": None})


def _check_nothing_is_chosen(config: Config) -> None:
    trainer = config["trainer"]
    if (
        without_nulls(config["rule"]) != {"_target_": "rp_torch.training.GradientModule"}
        or config["prune"]
        or (trainer["devices"], trainer["max_steps"], trainer["max_epochs"]) != (1, None, None)
    ):
        raise ValueError(
            "model=auto chooses how to fit, and does so in one process. Leave out rule, prune, "
            "trainer.devices and the trainer's limits."
        )
