import signal
import sys
import warnings

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rp_torch as rp
from rp_torch.training import (
    GradientModule,
    Interrupted,
    LocalRuleModule,
    PruningCallback,
    RasterDataModule,
    ReadoutHistogram,
    ResumeCheckpoint,
)

pytestmark = pytest.mark.filterwarnings("ignore")  # short fits, and Lightning's advice

SHORT = {"n_chains": 64, "max_iterations": 24}
PRUNING = rp.optim.Pruning("random", 0.5, replacements_per_round=10)


def circuit(seed=0):
    return rp.RPCircuit(22, 40, seed=seed)


FITS = {
    "exact": (lambda: rp.Synchrony(22), GradientModule, {}),
    "sampled": (circuit, GradientModule, SHORT),
    "sampled, pruned": (circuit, GradientModule, SHORT | {"prune": PRUNING}),
    "echo": (circuit, LocalRuleModule, {"epochs": 1}),
    "echo, pruned": (circuit, LocalRuleModule, {"epochs": 1, "prune": PRUNING}),
    "composite, pruned": (
        lambda: rp.Composite(rp.Independent(22), circuit()),
        GradientModule,
        SHORT | {"prune": PRUNING},
    ),
    "adapted": (lambda: rp.AdaptedRP(22, 30, seed=0), GradientModule, SHORT),
    "reshaped": (lambda: rp.ReshapedRP(22, 20, seed=0), GradientModule, SHORT),
    "mixture": (lambda: rp.Mixture(22, 3, seed=0), GradientModule, {}),
}


def assert_same(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


class Signal(lightning.Callback):
    """Sends this process a signal as a step begins."""

    def __init__(self, step, number=signal.SIGINT):
        self.step, self.number = step, number

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.step:
            signal.raise_signal(self.number)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_interrupted_and_resumed_gives_the_model_of_rp_fit(
    name, rasters, make_trainer, tmp_path
):
    make_model, make_module, options = FITS[name]
    options = options | {"seed": 3, "normalize": False}
    expected = make_model()
    report = rp.fit(expected, rasters[0], rule=make_module.rule, progress=False, **options)

    path, data = tmp_path / "last.ckpt", RasterDataModule(*rasters)
    steps = sorted({1, report.iterations // 2 + 1, report.iterations})
    for step in steps:
        module = make_module(make_model(), steps_per_epoch=7, **options)
        trainer = make_trainer(ResumeCheckpoint(path), Signal(step))
        with pytest.raises(Interrupted, match=r"last\.ckpt"):
            trainer.fit(module, data, ckpt_path=path if path.exists() else None, weights_only=True)
        assert module.algorithm.iteration == step
    module = make_module(make_model(), **options)
    make_trainer().fit(module, data, ckpt_path=path, weights_only=True)

    assert_same(module.model, expected)
    assert (module.report.iterations, module.report.message) == (report.iterations, report.message)


def test_the_result_is_normalized_like_that_of_rp_fit(rasters, make_trainer):
    train = rasters[0].select(slice(8))
    expected, module = rp.Pairwise(8), GradientModule(rp.Pairwise(8), seed=0)
    rp.fit(expected, train, seed=0, progress=False)
    make_trainer().fit(module, RasterDataModule(train))
    assert module.report.converged
    assert module.model.normalizer == expected.normalizer is not None
    assert module.model.bin_size == train.bin_size


def test_sigterm_saves_too_and_the_handlers_come_back(rasters, make_trainer, tmp_path):
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    trainer = make_trainer(ResumeCheckpoint(tmp_path / "last.ckpt"), Signal(2, signal.SIGTERM))
    with pytest.raises(Interrupted):
        trainer.fit(GradientModule(circuit(), **SHORT), RasterDataModule(rasters[0]))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before


def test_a_job_is_queued_again_only_after_its_save(rasters, make_trainer, tmp_path):
    def requeue(*_):
        sys.exit(100 + torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"])

    trainer = make_trainer(ResumeCheckpoint(tmp_path / "last.ckpt"), Signal(2, signal.SIGUSR2))
    before = signal.signal(signal.SIGUSR2, requeue)
    try:
        with pytest.raises(SystemExit, match="102"):
            trainer.fit(GradientModule(circuit(), **SHORT), RasterDataModule(rasters[0]))
    finally:
        signal.signal(signal.SIGUSR2, before)


def test_where_a_job_can_be_queued_again_sigterm_only_saves(rasters, make_trainer, tmp_path):
    path, seen = tmp_path / "last.ckpt", set()
    look = LambdaCallback(
        on_train_batch_start=lambda t, *_: path.exists() and seen.add(t.global_step)
    )
    trainer = make_trainer(ResumeCheckpoint(path), Signal(2, signal.SIGTERM), look)
    module = GradientModule(circuit(), normalize=False, **SHORT)
    before = signal.signal(signal.SIGUSR2, lambda *_: None)
    try:
        trainer.fit(module, RasterDataModule(rasters[0]))
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert (min(seen), module.report.iterations) == (2, 24)


def test_a_write_cut_short_leaves_the_last_checkpoint(rasters, make_trainer, tmp_path, monkeypatch):
    trainer = make_trainer(ResumeCheckpoint(tmp_path / "last.ckpt", every_seconds=1e-9))
    save = trainer.save_checkpoint

    def fail_at_third(path, **options):
        if trainer.global_step == 3:
            path.write_bytes(b"half")
            raise OSError("The disk is full.")
        save(path, **options)

    monkeypatch.setattr(trainer, "save_checkpoint", fail_at_third)
    with pytest.raises(OSError, match="full"):
        trainer.fit(GradientModule(circuit(), **SHORT), RasterDataModule(rasters[0]))
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 2


@pytest.mark.parametrize("limit", [{"max_steps": 4}, {"max_epochs": 2}])
def test_a_fit_that_the_trainer_cuts_short_is_unconverged(limit, rasters, make_trainer):
    module = LocalRuleModule(circuit(), epochs=2, seed=0, steps_per_epoch=2, normalize=False)
    with pytest.warns(UserWarning, match="trainer stopped the fit after 4 steps"):
        make_trainer(**limit).fit(module, RasterDataModule(rasters[0]))
    assert not module.report.converged


def test_lightnings_own_checkpoints_resume_exactly(rasters, make_trainer):
    def module():
        return GradientModule(circuit(), seed=0, steps_per_epoch=5, normalize=False, **SHORT)

    data, whole, resumed, stuck = RasterDataModule(*rasters), module(), module(), module()
    make_trainer().fit(whole, data)
    checkpoint = ModelCheckpoint()
    make_trainer(checkpoint, max_epochs=2).fit(module(), data)
    make_trainer().fit(resumed, data, ckpt_path=checkpoint.best_model_path, weights_only=True)
    assert_same(resumed.model, whole.model)

    make_trainer(max_epochs=2).fit(stuck, data, ckpt_path=checkpoint.best_model_path)
    assert (stuck.report.converged, stuck.report.iterations) == (False, 10)


def test_early_stopping_and_the_best_checkpoint_follow_the_flow(rasters, make_trainer):
    module = LocalRuleModule(circuit(), epochs=5, seed=0, normalize=False)
    best = ModelCheckpoint(monitor="val_flow")
    stopping = EarlyStopping("val_flow", min_delta=1, patience=1)
    make_trainer(best, stopping).fit(module, RasterDataModule(*rasters))
    assert (module.report.converged, module.report.iterations) == (False, 10)

    loaded = LocalRuleModule.load_from_checkpoint(best.best_model_path, model=circuit(seed=9))
    flow = rp.losses.probability_flow(loaded.model, rasters[1].patterns, seed=0)
    assert best.best_model_score == pytest.approx(flow.item())
    assert flow < 1  # that of an untrained model


def test_tensorboard_gets_every_pruning_event(rasters, make_trainer, tmp_path):
    module = LocalRuleModule(circuit(), epochs=1, seed=0, normalize=False)
    logger = TensorBoardLogger(tmp_path)
    trainer = make_trainer(PruningCallback(PRUNING), ReadoutHistogram(), logger=logger)
    trainer.fit(module, RasterDataModule(*rasters))
    events = EventAccumulator(logger.log_dir).Reload()
    assert [event.value for event in events.Scalars("replaced")] == [10, 10]
    assert events.Scalars("val_flow")
    assert events.Histograms("readout.weight")[-1].histogram_value.num == 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": rp.Pairwise(22)}, r"another model: RPCircuit\(.*Pairwise\("),
        ({"model": rp.RPCircuit(22, 41, seed=0)}, "another model.*n_projections=41"),
        ({"rows": slice(None, None, -1)}, "another data set"),
        ({"module": LocalRuleModule}, "another rule: gradient"),
    ],
)
def test_a_checkpoint_of_another_fit_is_refused(change, message, rasters, make_trainer, tmp_path):
    path = tmp_path / "last.ckpt"
    with pytest.raises(Interrupted):
        make_trainer(ResumeCheckpoint(path), Signal(1)).fit(
            GradientModule(circuit()), RasterDataModule(rasters[0])
        )
    module = change.get("module", GradientModule)(change.get("model", circuit()))
    data = RasterDataModule(rasters[0][change.get("rows", slice(None))])
    with pytest.raises(ValueError, match=message):
        make_trainer().fit(module, data, ckpt_path=path, weights_only=True)


def test_bad_data_is_refused(rasters, make_trainer):
    loader = torch.utils.data.DataLoader(rasters[0].patterns[:, :7])
    with pytest.raises(ValueError, match="22 neurons"):
        make_trainer().fit(GradientModule(circuit()), loader)
    with pytest.raises(ValueError, match="5 neurons"):
        make_trainer().fit(GradientModule(rp.Pairwise(5)), RasterDataModule(rasters[0]))
    with pytest.raises(ValueError, match=r"classifier with rp\.fit"):
        GradientModule(rp.RPClassifier(22, 2, 40, seed=0))
    with pytest.raises(ValueError, match="22 neurons"):
        RasterDataModule(rasters[0], rasters[1].select(slice(5)))


def test_other_modules_get_batches_of_patterns(rasters):
    batches = list(RasterDataModule(rasters[0], batch_size=400).train_dataloader())
    assert batches[0].shape == (400, 22)
    assert torch.equal(torch.cat(batches).sum(0), rasters[0].patterns.sum(0))


def test_a_plain_trainer_has_nothing_to_warn_of(rasters, make_trainer):
    module = GradientModule(rp.Synchrony(22))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        trainer = make_trainer(logger=True)
        trainer.fit(module, RasterDataModule(rasters[0]))
    assert trainer.checkpoint_callback.best_model_path.endswith(".ckpt")
    assert [str(w.message) for w in caught if "GPU" not in str(w.message)] == []
