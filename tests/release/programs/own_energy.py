"""A user's model that defines only its energy: a restricted Boltzmann machine."""

import torch

import rp_torch as rp


class Machine(rp.EnergyModel):
    def __init__(self, n_neurons, n_hidden):
        super().__init__(n_neurons)
        self.bias = torch.nn.Parameter(torch.zeros(n_neurons))
        self.hidden = torch.nn.Linear(n_neurons, n_hidden)

    def forward(self, x):
        x = torch.as_tensor(x).to(self.bias)
        return -x @ self.bias - torch.nn.functional.softplus(self.hidden(x)).sum(-1)


torch.manual_seed(0)
train, test = rp.data.synthetic(6, 3000, seed=0).split(seed=0)
every = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 6)

model, independent = Machine(6, 3), rp.Independent(6)
rp.fit(model, train, seed=0, progress=False, max_iterations=300, n_chains=256)
rp.fit(independent, train, progress=False)
assert rp.evaluation.compare(model, independent, train).value > -0.05

log_z = model(every).neg().logsumexp(0).item()
assert abs(model.normalizer.value - log_z) < 1e-4
value, stderr = rp.normalize(model, "ais", seed=0, tolerance=0.02, n_chains=256)
assert abs(value - log_z) < 5 * stderr + 1e-3

clamped = rp.sampling.Gibbs(model, 64, seed=0, clamp={0: 1}).draw(128)
assert clamped[:, 0].all()

with torch.no_grad():
    model.bias += 1
assert model.normalizer is None
try:
    model.log_prob(test)
except RuntimeError:
    pass
else:
    raise AssertionError("A stale normalizer was used.")
