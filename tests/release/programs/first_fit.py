"""From spike times to a saved model. Seeded data, splits and wiring are those of the release."""

import zlib

import numpy as np
import torch

import rp_torch as rp


def checksum(tensor):
    return zlib.crc32(np.ascontiguousarray(tensor))


recorded = rp.data.synthetic(10, 6000, seed=1).patterns.numpy()
bins, units = recorded.nonzero()
rows = [f"unit{unit},{(row + 0.5) * 0.02:.3f}" for row, unit in zip(bins, units, strict=True)]
np.savetxt("spikes.csv", ["unit,time", *rows], "%s")
raster = rp.load_raster("spikes.csv", bin_size=0.02, start=0, stop=120)
assert np.array_equal(raster.patterns, recorded)
train, test = raster.split(test_fraction=0.25, seed=0)

model = rp.RPCircuit(raster.n_neurons, n_projections=100, seed=0)
assert (checksum(test.patterns), checksum(model.features(test.patterns).bool())) == (
    3236346401,
    3215245135,
)
report = rp.fit(model, train, seed=0, progress=False)
assert report.converged
assert abs(rp.evaluate(model, test).bits_per_pattern + 2.9656) < 0.02

independent = rp.Independent(10)
rp.fit(independent, train, progress=False)
gain, error = rp.evaluation.compare(model, independent, test)
assert gain > 3 * error

samples = model.sample(4000, seed=0)
assert samples.dtype == torch.uint8
assert torch.equal(samples, model.sample(4000, seed=0))
assert (samples.float().mean(0) - train.patterns.float().mean(0)).abs().max() < 0.03

rp.save(model, "model.pt")
again = rp.load("model.pt")
assert torch.equal(again.surprise(test), -model.log_prob(test.patterns))
assert (again.unit_ids, again.bin_size) == (raster.unit_ids, 0.02)
