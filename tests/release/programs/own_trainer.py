"""A fit under the user's own Lightning trainer gives the model of `rp.fit`."""

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import rp_torch as rp

train, validation = rp.data.synthetic(8, 2000, seed=0).split(seed=0)
pruning = rp.optim.Pruning("random", 0.5)

module = rp.training.LocalRuleModule(rp.RPCircuit(8, 24, seed=0), epochs=3, seed=0)
keeper = ModelCheckpoint("checkpoints", monitor="val_flow")
trainer = lightning.Trainer(
    accelerator="cpu",
    max_epochs=-1,
    logger=False,
    enable_model_summary=False,
    callbacks=[keeper, rp.training.PruningCallback(pruning), rp.training.FitProgressBar()],
)
trainer.fit(module, rp.training.RasterDataModule(train, validation))
assert keeper.best_model_score < 1

model = rp.RPCircuit(8, 24, seed=0)
report = rp.fit(model, train, rule="echo", epochs=3, prune=pruning, seed=0, progress=False)
assert module.report.iterations == report.iterations
assert torch.equal(module.model.log_prob(validation), model.log_prob(validation))
