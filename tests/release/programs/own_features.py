"""A user's model that defines features."""

import torch

import rp_torch as rp


class Neighbours(rp.EnergyModel):
    def __init__(self, n_neurons):
        super().__init__(n_neurons, n_features=2 * n_neurons - 1)

    def features(self, x):
        return torch.cat([x, x[..., 1:] * x[..., :-1]], dim=-1)


train, test = rp.data.synthetic(8, 4000, seed=0).split(seed=0)
every = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 8)

model = Neighbours(8)
assert rp.fit(model, train, seed=0, progress=False, l2={"features": 0.01}).converged
p = model.log_prob(every).exp()
assert torch.allclose(p, model(every).neg().softmax(0), atol=1e-5)
assert torch.allclose(
    p @ model.features(every), model.features(train.patterns.float()).mean(0), atol=5e-3
)
assert (model.sample(4000, seed=0).float().mean(0) - p @ every).abs().max() < 0.03

rp.save(model, "model.pt")
assert torch.equal(rp.load("model.pt", into=Neighbours(8)).log_prob(test), model.log_prob(test))

local = Neighbours(8)
rp.fit(local, train, rule="echo", epochs=30, seed=0, progress=False)
assert abs(rp.evaluation.compare(model, local, test).value) < 0.5  # it starts 5.4 bits behind

both = rp.Composite(Neighbours(8), rp.Synchrony(8))
rp.fit(both, train, seed=0, progress=False)
assert rp.evaluation.compare(both, model, train).value > 0
