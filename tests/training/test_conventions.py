"""The modules behave as Lightning's users expect."""

import itertools
import math
import signal
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors import signal_connector
from mock_device import accelerator
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import rp_torch as rp
from rp_torch.backends import Chains
from rp_torch.training import GradientModule, LocalRuleModule, RasterDataModule

pytestmark = pytest.mark.filterwarnings("ignore")  # short fits, and Lightning's advice

N = 6
PATTERNS = torch.cartesian_prod(*[torch.arange(2.0)] * N)
TRAIN, TEST = rp.data.synthetic(N, 2000, seed=0).split(seed=0)


def circuit(seed=0):
    return rp.RPCircuit(N, 30, indegree=3, seed=seed)


def on(device):
    class Pretend(CPUAccelerator):
        def setup_device(self, device):
            pass

    return {"accelerator": Pretend(), "strategy": SingleDeviceStrategy(device)}


def enumerated(model, x=PATTERNS):
    return (-model(x) - (-model(PATTERNS)).logsumexp(0)).detach()


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (circuit, {"prune": rp.optim.Pruning("random", 0.1), "l2": {"projections": np.float64(2)}}),
        (lambda: rp.Composite(rp.Independent(N), circuit()).double(), {"seed": np.int64(1)}),
        (lambda: rp.Mixture(N, 3, seed=0), {"max_iterations": 2}),
    ],
)
def test_the_path_alone_gives_the_module_back(make, options, make_trainer):
    module, trainer = GradientModule(make(), **options), make_trainer()
    trainer.fit(module, RasterDataModule(TRAIN))
    path = trainer.checkpoint_callback.best_model_path
    again = GradientModule.load_from_checkpoint(path, weights_only=True)
    assert_close(again.model.log_prob(PATTERNS), enumerated(module.model))
    assert (again.options, again.seed, again.report) == (module.options, module.seed, module.report)


def test_a_model_that_a_file_cannot_rebuild_is_asked_for(make_trainer):
    def hooked():
        model = rp.Independent(N)
        model.register_forward_hook(lambda module, args, energy: 2 * energy)
        return model

    module, trainer = GradientModule(hooked(), max_iterations=2), make_trainer()
    trainer.fit(module, RasterDataModule(TRAIN))
    path = trainer.checkpoint_callback.best_model_path
    with pytest.raises(ValueError, match="model="):
        GradientModule.load_from_checkpoint(path)
    again = GradientModule.load_from_checkpoint(path, model=hooked())
    assert_close(again.model.log_prob(PATTERNS), enumerated(module.model))


@pytest.mark.parametrize(
    ("callbacks", "limits", "saving"),
    [
        ([], {}, {"every_n_train_steps": 7}),
        ([], {"max_epochs": 2}, {}),
        ([EarlyStopping("val_flow", min_delta=1, patience=1)], {}, {"monitor": "val_flow"}),
    ],
)
def test_the_last_checkpoint_is_normalized(callbacks, limits, saving, make_trainer, tmp_path):
    module = LocalRuleModule(circuit(), epochs=1, seed=0)
    saver = ModelCheckpoint(tmp_path, save_last=True, **saving)
    make_trainer(saver, *callbacks, **limits).fit(module, RasterDataModule(TRAIN, TEST))
    again = LocalRuleModule.load_from_checkpoint(saver.last_model_path)
    assert_close(again.model.log_prob(PATTERNS), enumerated(module.model))


def test_testing_and_predicting_give_likelihood_and_surprise(make_trainer):
    train, test = (rp.Raster(part.patterns, unit_ids=list("abcdef")) for part in (TRAIN, TEST))
    data = RasterDataModule(train, test=test.select(list("fedcba")), batch_size=150)
    module, trainer = GradientModule(circuit(), seed=0, normalize=False), make_trainer()
    trainer.fit(module, data)
    expected = enumerated(module.model, test.patterns)
    for loader in (data, DataLoader(TensorDataset(test.patterns), batch_size=150)):
        (metrics,) = trainer.test(module, loader, verbose=False)
        assert metrics == {"test_bits_per_pattern": pytest.approx(expected.mean() / math.log(2))}
        assert_close(torch.cat(trainer.predict(module, loader)), -expected)
    with pytest.raises(ValueError, match="no held-out patterns"):
        trainer.test(module, RasterDataModule(train))


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(TRAIN.patterns[:900], batch_size=256, shuffle=True, drop_last=True),
        DataLoader(TensorDataset(TRAIN.patterns), 64, sampler=SubsetRandomSampler(range(900))),
        DataLoader(TRAIN.patterns[:900].split(100), batch_size=None, shuffle=True),
        list(TRAIN.patterns[:900].float().split(200)),
    ],
)
def test_a_plain_loader_gives_the_model_of_rp_fit(loader, make_trainer):
    expected, module = circuit(), GradientModule(circuit(), seed=0)
    rp.fit(expected, TRAIN.patterns[:900], seed=0, progress=False)
    make_trainer().fit(module, loader)
    assert torch.equal(module.model.readout.weight, expected.readout.weight)


def test_a_checkpoint_saved_outside_a_fit_holds_the_model_and_starts_one(make_trainer, tmp_path):
    module, trainer = GradientModule(circuit(), seed=0), make_trainer()
    torch.nn.init.constant_(module.model.readout.weight, 0.1)
    data, path = RasterDataModule(TRAIN, TEST), tmp_path / "saved.ckpt"
    trainer.validate(module, data, verbose=False)
    trainer.save_checkpoint(path)
    again = GradientModule.load_from_checkpoint(path)
    assert_close(enumerated(again.model), enumerated(module.model))
    make_trainer().fit(again, data, ckpt_path=path)
    assert again.report.converged


@pytest.mark.parametrize("float64", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"), [(GradientModule, {}), (LocalRuleModule, {"epochs": 1})]
)
def test_a_trainer_on_an_accelerator_fits_resumes_and_tests(kind, options, float64, make_trainer):
    expected, data = circuit(), RasterDataModule(TRAIN, TEST)
    rp.fit(expected, TRAIN, rule=kind.rule, seed=0, progress=False, **options)
    with accelerator(float64=float64) as device:
        first = make_trainer(**on(device), max_epochs=1)
        first.fit(kind(circuit(), seed=0, steps_per_epoch=2, **options), data)
        module = kind(circuit(), seed=0, **options)
        trainer = make_trainer(**on(device), inference_mode=False)
        trainer.fit(module, data, ckpt_path=first.checkpoint_callback.best_model_path)
        (metrics,) = trainer.test(module, data, verbose=False)
    assert torch.equal(module.model.readout.weight, expected.readout.weight)
    bits = rp.evaluate(expected, TEST).bits_per_pattern
    assert metrics["test_bits_per_pattern"] == pytest.approx(bits, abs=1e-4)


def test_a_gradient_scaler_changes_nothing(make_trainer):
    expected, module = circuit(), GradientModule(circuit(), seed=0)
    rp.fit(expected, TRAIN, seed=0, progress=False)
    mixed = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))  # as on a GPU
    trainer = make_trainer(plugins=[mixed])
    trainer.fit(module, RasterDataModule(TRAIN, TEST))
    assert torch.equal(module.model.readout.weight, expected.readout.weight)
    assert trainer.global_step == module.report.iterations


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGUSR1", "SIGHUP"])
def test_slurms_requeue_in_mid_step_resumes_to_the_same_model(
    name, make_trainer, rasters, tmp_path, monkeypatch
):
    def fit(path=None):
        module = GradientModule(rp.Pairwise(22), seed=0, max_iterations=12, normalize=False)
        cluster = SLURMEnvironment(requeue_signal=getattr(signal, name))
        trainer = make_trainer(plugins=[cluster], enable_checkpointing=False, max_epochs=1)
        trainer.fit(module, RasterDataModule(rasters[0]), ckpt_path=path)
        return module.model.readout.weight

    def sweep_and_signal(*args, **kwargs):
        counts = sweep(*args, **kwargs)
        if next(calls) == 6:
            signal.raise_signal(getattr(signal, name))
        return counts

    expected, sweep, calls = fit(), Chains.sweep, itertools.count()
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setattr(signal_connector, "call", lambda _: sys.exit("requeued"))  # for scontrol
    monkeypatch.setattr(Chains, "sweep", sweep_and_signal)
    before = signal.signal(getattr(signal, name), signal.SIG_DFL)  # nohup would ignore SIGHUP
    with pytest.raises(SystemExit, match="requeued"):
        fit()
    assert signal.signal(getattr(signal, name), before) == signal.SIG_DFL
    assert torch.equal(fit(tmp_path / "hpc_ckpt_1.ckpt"), expected)


def test_a_checkpoint_of_a_later_format_is_refused(make_trainer):
    trainer = make_trainer()
    trainer.fit(GradientModule(circuit(), seed=0), RasterDataModule(TRAIN))
    checkpoint = torch.load(path := trainer.checkpoint_callback.best_model_path)
    checkpoint["rp_torch"]["version"] += 1
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="newer"):
        GradientModule.load_from_checkpoint(path)
