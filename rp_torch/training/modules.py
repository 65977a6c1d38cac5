"""Lightning modules in which one training step is one step of an algorithm."""

import dataclasses
from typing import Any, ClassVar

import lightning
import torch
from torch import Tensor

from rp_torch import losses
from rp_torch.checks import check_count
from rp_torch.data import Raster, as_raster
from rp_torch.models import RPClassifier
from rp_torch.optim.algorithm import Algorithm, FitReport, Metrics
from rp_torch.optim.loop import Loop
from rp_torch.optim.table import find_method
from rp_torch.training.datamodule import RasterDataModule
from rp_torch.training.distributed import agree, ranks_of
from rp_torch.training.identity import VERSION, check_same, identify


class FitModule(lightning.LightningModule):
    """What `GradientModule` and `LocalRuleModule` share: all but the name of their rule."""

    rule: ClassVar[str]
    loop: Loop
    _epoch_length: int

    def __init__(
        self,
        model: Any,
        *,
        seed: int | None = None,
        normalize: bool = True,
        steps_per_epoch: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(model, RPClassifier):
            raise ValueError(
                f"Expected an rp.EnergyModel such as rp.RPCircuit, got {type(model).__name__}. "
                "Train a classifier with rp.fit."
            )
        self.method = find_method(model, self.rule)
        self.automatic_optimization = False
        self.model, self.seed, self.normalize, self.options = model, seed, normalize, options
        self.report: FitReport | None = None
        if steps_per_epoch is not None:
            self._epoch_length = check_count("steps_per_epoch", steps_per_epoch)
        self.metrics: Metrics = {}  # of the last step
        self._last_logged: set[str] = set()
        self._resumed: dict[str, Any] | None = None

    @property
    def algorithm(self) -> Algorithm:
        """The state of the fit, once it has started."""
        return self.loop.algorithm

    def forward(self, x: Any) -> Tensor:
        """The model's energy in nats: `[..., neurons]` → `[...]`."""
        return self.model(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The algorithm moves the weights. But Lightning measures progress in optimizer steps, and
        # saves no checkpoint without them, so it gets an optimizer with nothing to move.
        return torch.optim.SGD([torch.zeros(())], lr=0)

    def setup(self, stage: str) -> None:
        self._resumed = None
        if stage == "fit":
            agree(self.trainer, self.model, self._raster())

    def on_fit_start(self) -> None:
        self.report, raster = None, self._raster()
        self._identity = identify(self.model, raster, self.rule, self.options)
        self.loop = Loop(
            self.model,
            raster,
            rule=self.rule,
            seed=self.seed,
            ranks=ranks_of(self.trainer),
            resume=self._resumed,
            **self.options,
        )

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if not self.algorithm.done:
            self.metrics = self.loop.step()
            self._log_step(self.metrics)
        self.optimizers().step()  # type: ignore[union-attr]
        if self.algorithm.done:
            self.trainer.should_stop = True

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        if self.method.validate:
            if batch_idx == 0:
                raster = self.trainer.datamodule.validation  # type: ignore[attr-defined]
                self.log_dict(self.method.validate(self.model, raster), batch_size=1)
            return
        flow = losses.probability_flow(self.model, batch, seed=batch_idx)  # the same echoes always
        self.log("val_flow", flow, batch_size=len(batch), prog_bar=True, sync_dist=True)

    def on_train_end(self) -> None:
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

    def on_fit_end(self) -> None:
        if self.report is None:  # resumed at the trainer's limit, so there was no training to end
            self.on_train_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rp_torch"] = {
            "version": VERSION,
            "identity": self._identity,
            **self.loop.state_dict(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            check_same(checkpoint, identify(self.model, self._raster(), self.rule, self.options))
            self._resumed = checkpoint["rp_torch"]

    def get_extra_state(self) -> dict[str, Any]:
        """What must come back with the weights from a checkpoint or a spawned process."""
        return {
            "report": self.report and dataclasses.asdict(self.report),
            "unit_ids": self.model.unit_ids,
            "bin_size": self.model.bin_size,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.report = state["report"] and FitReport(**state["report"])
        self.model.unit_ids, self.model.bin_size = state["unit_ids"], state["bin_size"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "loop"}

    def _log_step(self, metrics: dict[str, float]) -> None:
        """Log a few hundred steps of a fit, and each that measures something new.

        The trainer's `log_every_n_steps` would drop the rare steps that test or prune the model.
        """
        step, every = self.algorithm.iteration, self.algorithm.planned // 200 + 1
        if step % every == 0 or self.algorithm.done or metrics.keys() != self._last_logged:
            self._last_logged = set(metrics)
            self.log_dict({name: float(value) for name, value in metrics.items()}, logger=False)
            for logger in self.loggers:
                logger.log_metrics(metrics, step)

    def _raster(self) -> Raster:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, RasterDataModule):
            raise ValueError(
                f"{type(self).__name__} reads a whole raster, not batches. "
                "Call trainer.fit(module, rp.training.RasterDataModule(train))."
            )
        return as_raster(data.train, self.model.n_neurons)


class GradientModule(FitModule):
    """`rp.fit(model, train)` under Lightning, with the same result for the same seed.

    The fit stops the trainer when it is done, so give that `max_epochs=-1`. The steps' metrics
    are logged, and with validation data so is `val_flow`: the probability flow, which needs no
    log Z and falls as the model improves.

    Args:
        model: trained in place.
        seed: fixes every draw.
        normalize: end with `rp.normalize(model)`.
        steps_per_epoch: the steps between validations and checkpoints, 50 by default. It does not
            change the result.
        options: those of `rp.fit`, such as `l2`, `n_chains` and `prune`.

    Attributes:
        report: the `FitReport`, once training has ended. If the trainer ended it early, it is
            unconverged.
    """

    rule = "gradient"
    _epoch_length = 50


class LocalRuleModule(FitModule):
    """`rp.fit(model, train, rule="echo")` under Lightning; in all else like `GradientModule`.

    The option `epochs` counts passes over the data, and sets how fast the step size falls. The
    rule cuts them into a hundred steps or more, of which a trainer's epoch takes 5 by default.
    """

    rule = "echo"
    _epoch_length = 5
