"""The main job: fit the configured model under Lightning."""

import functools
import logging
import os
import shutil
import warnings
from contextlib import ExitStack, nullcontext
from pathlib import Path

import lightning
import numpy as np
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment

import rp_torch as rp
from rp_torch import training
from rp_torch.background import in_background
from rp_torch.checks import check_count, check_positive, warn
from rp_torch.cli.terminal import stage
from rp_torch.cli.train import drives
from rp_torch.cli.train.config import Config, naming_keys, target, without_nulls
from rp_torch.cli.train.folder import CHECKPOINT
from rp_torch.cli.train.processes import process_group
from rp_torch.cli.train.results import normalize_for, write_results
from rp_torch.cli.train.resume import find_checkpoint
from rp_torch.cli.train.split import load_split
from rp_torch.evaluation.explained import smaller_models
from rp_torch.optim import Pruning

_SEARCH = "checkpoints/search.pt"
_WATCHED = 2048  # held-out patterns whose flow is plotted during the fit; they decide nothing


def run(config: Config, folder: Path, source: Path | None, *, progress: bool) -> str:
    """Fit, or go on with the run in `source`; fill the run folder; and return the summary."""
    settings = _check_trainer(config["trainer"]) | {"enable_progress_bar": progress}
    checkpoint = find_checkpoint(source) if source else None
    with stage("Reading the recording", progress):
        split = load_split(config)
    make, drive, counts = target(config["model"]), config["drive"], config["counts"]
    if make.func is rp.autofit:
        _check_nothing_is_chosen(config)
        if source and not source.samefile(folder) and (source / _SEARCH).exists():
            (folder / _SEARCH).parent.mkdir(exist_ok=True)
            shutil.copyfile(source / _SEARCH, folder / _SEARCH)
        options: Config = {"checkpoint": folder / _SEARCH, "counts": counts}
        if drive:
            options["given"] = drives.given(drive, split.train)
        with naming_keys(config, "model"):
            model = make(split.train, progress=progress, **options)
        return write_results(model, model.search.fit, split, config, folder, progress=progress)

    with naming_keys(config, "model"), stage("Building the model", progress):
        wired_for = {"data": split.train} if make.func is rp.selection.circuit else {}
        model = make(n_neurons=split.train.n_neurons, **wired_for)
    with naming_keys(config, "rule", "prune", "drive"):
        if drive or counts:
            model = drives.with_drives(model, drive, split.train, counts)
        module = target(without_nulls(config["rule"]))(model, seed=config["seed"])
        module.normalize = functools.partial(
            normalize_for, split, seed=config["seed"], progress=progress
        )
        schedule = target(without_nulls(config["prune"]))() if config["prune"] else None
        held_out = split.held_out
        watched = np.linspace(0, len(held_out) - 1, min(len(held_out), _WATCHED)).astype(int)
        shown = (
            held_out[:_WATCHED] if drive or counts else held_out[watched]
        )  # a bin needs its past
        data = training.RasterDataModule(split.train, shown)
        work = functools.partial(_train, module, data, schedule, settings, folder, checkpoint)
    refits = functools.partial(smaller_models, model, split.train, config["seed"])
    with in_background(refits) if drive or counts else nullcontext() as smaller:
        try:
            with (
                naming_keys(config, "rule", "prune", "drive"),
                process_group(settings["devices"], work),
            ):
                loggers = work()
        except SystemExit as stop:  # also Lightning's answer to a Ctrl-C that could not wait
            if isinstance(stop, training.Interrupted) or isinstance(
                stop.__context__, KeyboardInterrupt
            ):
                raise KeyboardInterrupt from None
            raise  # submitit's, when it queues the job again
        return write_results(
            model, module.report, split, config, folder, loggers, smaller, progress=progress
        )


def _train(
    module: lightning.LightningModule,
    data: training.RasterDataModule,
    schedule: Pruning | None,
    settings: Config,
    folder: Path,
    checkpoint: Path | None,
) -> list[Logger]:
    """One process's part of the fit. Returns the loggers that the user added."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.simplefilter("ignore", PossibleUserWarning)  # advice on loaders and GPUs

    settings = _build(settings)
    seconds = settings.pop("checkpoint_seconds")
    callbacks = [
        training.ResumeCheckpoint(folder / CHECKPOINT, every_seconds=seconds),
        training.ReadoutHistogram(),
    ]
    if schedule is not None:
        callbacks.append(training.PruningCallback(schedule))
    if settings["enable_progress_bar"]:
        callbacks += [training.FitProgressBar(), _AroundTheBar()]
    callbacks += _as_list(settings.pop("callbacks", None))
    loggers = _as_list(settings.pop("logger", None))
    plugins = _as_list(settings.pop("plugins", None))
    defaults: Config = {
        "strategy": "ddp" if settings["devices"] > 1 else "auto",
        "max_epochs": -1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "enable_autolog_hparams": False,  # they are logged at the end, with the test likelihood
    }
    board = TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)
    try:
        trainer = lightning.Trainer(
            default_root_dir=folder,
            logger=[board, *loggers],
            callbacks=callbacks,
            plugins=[_ThisMachine(settings["devices"]), *plugins],
            **defaults | settings,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ValueError(f"Lightning refuses the trainer's settings: {error}") from error
    trainer.fit(module, data, ckpt_path=checkpoint, weights_only=True)
    return loggers


def _build(settings: Config) -> Config:
    """The trainer's settings, with objects in the place of whatever names a `_target_`."""
    try:
        built = instantiate(settings, _convert_="all")
    except InstantiationException as error:
        raise ValueError(f"Cannot build the trainer's settings. {error}") from error
    for key, kind in (("callbacks", lightning.Callback), ("logger", Logger)):
        if not all(isinstance(item, kind) for item in _as_list(built.get(key))):
            raise ValueError(
                f"Expected trainer.{key} to name a Lightning {kind.__name__}, as in "
                f"'trainer.{key}={{_target_:MODULE.CLASS}}', or a list of those; got "
                f"{settings[key]!r}."
            )
    return built


def _as_list(value: object) -> list:
    """A setting's objects as a list, whether it holds one object, a list or a mapping."""
    if isinstance(value, dict):
        return [item for item in value.values() if item is not None]
    return [] if value is None else value if isinstance(value, list) else [value]


class _AroundTheBar(lightning.Callback):
    """Shows progress before the fit's first step and after its last."""

    def __init__(self) -> None:
        self.stages = ExitStack()

    def on_fit_start(self, *_: object) -> None:
        self.stages.enter_context(stage("Preparing the fit"))

    def on_train_start(self, *_: object) -> None:
        self.stages.close()

    def on_train_end(self, *_: object) -> None:
        self.stages.enter_context(stage("Checking the fit and estimating log Z"))

    def on_exception(self, *_: object) -> None:
        self.stages.close()

    def teardown(self, *_: object, **__: object) -> None:
        self.stages.close()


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
    for limit in ("max_steps", "max_epochs"):
        if trainer[limit] not in (None, -1):
            check_count(f"trainer.{limit}", trainer[limit])
    return without_nulls(trainer | {"threads": None})


def _check_nothing_is_chosen(config: Config) -> None:
    trainer = config["trainer"]
    if (
        without_nulls(config["rule"]) != {"_target_": "rp_torch.training.GradientModule"}
        or config["prune"]
        or trainer["devices"] != 1
        or any(trainer.get(key) for key in ("max_steps", "max_epochs", "callbacks", "logger"))
    ):
        raise ValueError(
            "model=auto chooses how to fit, and does so in one process without Lightning. Leave "
            "out rule, prune, trainer.devices, and the trainer's limits, callbacks and logger."
        )
    if trainer["accelerator"] != "cpu":
        warn("model=auto searches on the CPU, whatever trainer.accelerator says.")
