"""Lightning modules in which one training step is one step of an algorithm."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from rp_torch import contract, losses, normalization
from rp_torch.checks import check_count
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.fitting import calibrate_decoders
from rp_torch.optim import Pruning
from rp_torch.optim.algorithm import Algorithm, FitReport, Metrics, State
from rp_torch.optim.loop import Loop, Normalize
from rp_torch.optim.table import find_method
from rp_torch.training.arguments import plain, rebuild_model
from rp_torch.training.distributed import agree, ranks_of
from rp_torch.training.identity import VERSION, check_same, identify
from rp_torch.training.loaders import Batch, patterns_of, read_whole
from rp_torch.training.signals import HeldSignals


class FitModule(lightning.LightningModule):
    """What `GradientModule` and `LocalRuleModule` share: all but the name of their rule."""

    rule: ClassVar[str]
    steps_per_epoch: int
    model: Any
    loop: Loop

    def __init__(
        self,
        model: nn.Module | State,
        *,
        seed: int | None = None,
        normalize: Normalize = True,
        steps_per_epoch: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(model, Mapping):  # as `load_from_checkpoint` passes them
            model = rebuild_model(model)
        if isinstance(options.get("prune"), Mapping):
            options["prune"] = Pruning(**options["prune"])
        if isinstance(model, contract.Gated):
            raise ValueError(
                f"Expected an rp.EnergyModel such as rp.RPCircuit, got {type(model).__name__}. "
                "Train a classifier with rp.fit."
            )
        self.method = find_method(model, self.rule)
        self.automatic_optimization = False
        self.model, self.seed, self.normalize, self.options = model, seed, normalize, options
        if steps_per_epoch is not None:
            self.steps_per_epoch = check_count("steps_per_epoch", steps_per_epoch)
        self.report: FitReport | None = None
        self.metrics: Metrics = {}  # of the last step
        self._last_logged: set[str] = set()
        # Where the fit stands while none is running: as it ended, or as a checkpoint had it.
        self._saved: State = {}
        self._running = self._resuming = False
        self._signals = HeldSignals()

    @property
    def algorithm(self) -> Algorithm:
        """Returns the state of the fit, once it has started.

        :meta private:
        """
        return self.loop.algorithm

    @property
    def is_ending(self) -> bool:
        """Returns whether the step just taken was the last of the fit, or of the trainer.

        :meta private:
        """
        trainer = self.trainer
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
        at_limit = last_epoch or trainer.global_step == trainer.max_steps
        return self._running and (self.algorithm.done or at_limit)

    def forward(self, x: Patterns) -> Tensor:
        """Returns the model's energy in nats: `[..., neurons]` → `[...]`."""
        return self.model(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The algorithm moves the weights. But Lightning measures progress in optimizer steps, and
        # saves no checkpoint without them, so it gets an optimizer with nothing to move.
        self._idle = torch.zeros((), dtype=torch.float32, device=self.device, requires_grad=True)
        return torch.optim.SGD([self._idle], lr=0)

    def setup(self, stage: str) -> None:
        self._running = self._resuming = False
        if stage == "fit":
            # Lightning's public attribute is set later, and holds only this rank's share.
            source = self.trainer.fit_loop._data_source  # noqa: SLF001
            self._raster: Raster = read_whole(source.dataloader(), self.model.n_neurons)
            agree(self.trainer, self.model, self._raster)

    def on_fit_start(self) -> None:
        self.report, self._identity = None, self._identify()
        self.loop = Loop(
            self.model,
            self._raster,
            rule=self.rule,
            seed=self.seed,
            ranks=ranks_of(self.trainer),
            resume=self._saved if self._resuming else None,
            **self.options,
        )
        self._running, self._signals = True, HeldSignals()

    def on_train_start(self) -> None:
        self._signals.hold(self.trainer)

    def training_step(self, batch: Batch, batch_idx: int) -> None:
        if not self.algorithm.done:
            self.metrics = self.loop.step()
            self._log_step(self.metrics)
            if self.algorithm.done:
                with contract.evaluating(self.model):
                    calibrate_decoders(self.loop)
        # The gradient scaler of 16-bit precision refuses a step that had no scaled backward pass.
        self.trainer.precision_plugin.pre_backward(0 * self._idle, self).backward()
        self.optimizers().step()  # type: ignore[union-attr]
        if self.algorithm.done:
            self.trainer.should_stop = True

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self._signals.deliver(self.trainer)
        if self.is_ending:  # now, so that the checkpoints of this epoch hold the finished model
            self._finish()

    def on_train_end(self) -> None:
        self._finish()
        for saver in self.trainer.checkpoint_callbacks:  # they may have saved before the end
            path = isinstance(saver, ModelCheckpoint) and saver.last_model_path
            if path and not self.trainer.strategy.broadcast(Path(path).is_symlink()):
                self.trainer.save_checkpoint(path, saver.save_weights_only)  # type: ignore[attr-defined]

    def on_fit_end(self) -> None:
        self._finish()  # resumed at the trainer's limit, there was no training to end

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        x = patterns_of(batch)
        if self.method.validate:
            metrics: Mapping[str, float | Tensor] = self.method.validate(self.model, as_raster(x))
        else:  # with the same echoes always
            metrics = {"val_flow": losses.probability_flow(self.model, x, seed=batch_idx)}
        self.log_dict(metrics, batch_size=len(x), prog_bar=True, sync_dist=True)

    def on_test_start(self) -> None:
        if self.method.normalizes and self.model.normalizer is None:  # as from a mid-fit checkpoint
            seed = ranks_of(self.trainer).agree_on_seed(self.seed)
            normalization.normalize(self.model, seed=seed)

    on_predict_start = on_test_start

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        bits = self.model.log_prob(patterns_of(batch)) / math.log(2)
        self.log("test_bits_per_pattern", bits.mean(), batch_size=bits.numel(), sync_dist=True)

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Returns the surprise of each pattern in nats: `[..., neurons]` → `[...]`."""
        return self.model.surprise(patterns_of(batch))

    def on_save_checkpoint(self, checkpoint: State) -> None:
        checkpoint["rp_torch"] = self._progress() | {"version": VERSION}
        state = checkpoint["state_dict"]  # on the CPU, so that it opens on any machine
        state.update({name: v.cpu() for name, v in state.items() if isinstance(v, Tensor)})
        if type(self).__init__ is FitModule.__init__:  # a subclass records its own arguments
            arguments = {name: getattr(self, name) for name in ("model", "seed", "steps_per_epoch")}
            arguments |= {"normalize": bool(self.normalize), **self.options}
            checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = plain(arguments)

    def on_load_checkpoint(self, checkpoint: State) -> None:
        self._saved, self._running = checkpoint.get("rp_torch", {}), False
        if self._saved.get("version", VERSION) > VERSION:
            raise ValueError("This checkpoint is from a newer rp-torch. Upgrade to resume it.")
        if self._trainer is not None and self.trainer.state.fn == "fit":
            check_same(checkpoint, self._identify())
            self._resuming = "algorithm" in self._saved

    def get_extra_state(self) -> State:
        """What must come back with the weights from a checkpoint or a spawned process."""
        return {
            "report": self.report and plain(dataclasses.asdict(self.report)),
            "unit_ids": self.model.unit_ids,
            "bin_size": self.model.bin_size,
        }

    def set_extra_state(self, state: State) -> None:
        self.report = state["report"] and FitReport(**state["report"])
        self.model.unit_ids, self.model.bin_size = state["unit_ids"], state["bin_size"]
        self.model.penalties = dict(self.report.penalties) if self.report else {}

    def __getstate__(self) -> State:
        state = super().__getstate__() | {"_running": False, "_signals": HeldSignals()}
        return {k: value for k, value in state.items() if k not in ("loop", "_raster", "_idle")}

    def _identify(self) -> dict[str, str]:
        context = self.method.validate is not None
        return identify(self.model, self._raster, self.rule, self.options, context=context)

    def _progress(self) -> State:
        if self._running:
            return {"identity": self._identity, **self.loop.state_dict()}
        return self._saved

    def _finish(self) -> None:
        if not self._running:
            return
        self._saved, self._running = self._progress(), False  # before the verdict moves the chains
        self._signals.release(self.trainer)
        finished, report = self.algorithm.done, self.loop.report()
        if not finished:
            message = (
                f"The trainer stopped the fit after {report.iterations:,} steps, before its end. "
                "Resume it, or raise the trainer's max_epochs or max_steps."
            )
            report = dataclasses.replace(report, converged=False, message=message)
        self.report = report
        if self.trainer.is_global_zero:
            self.loop.finish(report, normalize=self.normalize)
        if self.method.normalizes:
            self.model.normalizer = self.trainer.strategy.broadcast(self.model.normalizer)

    def _log_step(self, metrics: Metrics) -> None:
        """Log a few hundred steps of a fit, and each that measures something new.

        The trainer's `log_every_n_steps` would drop the rare steps that test or prune the model.
        """
        step, every = self.algorithm.iteration, self.algorithm.planned // 200 + 1
        if step % every == 0 or self.algorithm.done or metrics.keys() != self._last_logged:
            self._last_logged = set(metrics)
            self.log_dict({name: float(value) for name, value in metrics.items()}, logger=False)
            for logger in self.loggers:
                logger.log_metrics(metrics, step)


class GradientModule(FitModule):
    """`rp.fit(model, train)` under Lightning, with the same result for the same seed.

    The fit stops the trainer when it is done, so give that `max_epochs=-1`. The steps' metrics
    are logged, and with validation data so is `val_flow`: the probability flow, which needs no
    log Z and falls as the model improves. `trainer.test` logs `test_bits_per_pattern`, and
    `trainer.predict` returns each pattern's surprise in nats. A plain `DataLoader` is read whole
    before the fit. `load_from_checkpoint(path)` rebuilds a built-in model; others need `model=`.

    Args:
        model: trained in place.
        seed: fixes every draw.
        normalize: end with `rp.normalize(model)`.
        steps_per_epoch: the steps between validations and checkpoints, 50 by default; with a plain
            `DataLoader`, its length. It does not change the result.
        options: those of `rp.fit`, such as `l2`, `n_chains` and `prune`.

    Attributes:
        report: the `FitReport`, once training has ended. If the trainer ended it early, it is
            unconverged.
    """

    rule = "gradient"
    steps_per_epoch = 50


class LocalRuleModule(FitModule):
    """`rp.fit(model, train, rule="echo")` under Lightning; in all else like `GradientModule`.

    The option `epochs` counts passes over the data, and sets how fast the step size falls. The
    rule cuts them into a hundred steps or more, of which a trainer's epoch takes 5 by default.
    """

    rule = "echo"
    steps_per_epoch = 5
