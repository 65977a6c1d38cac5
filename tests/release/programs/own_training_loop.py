"""The circuit as a torch layer, under torch's optimizers and under the echo rule."""

import copy

import torch

import rp_torch as rp

raster = rp.data.synthetic(10, 4096, seed=0)
best = rp.RPCircuit(10, n_projections=60, seed=0)
adam, echo = copy.deepcopy(best), copy.deepcopy(best)
rp.fit(best, raster, seed=0, progress=False)

optimizer = torch.optim.Adam(adam.parameters(), lr=0.02)
chains = rp.sampling.Gibbs(adam, 256, seed=0)
rule = rp.optim.EchoRule(echo, lr=0.005, seed=0)
schedule = torch.optim.lr_scheduler.ExponentialLR(rule, 0.99)
for batch in raster.patterns.split(256) * 20:
    optimizer.zero_grad()
    rp.losses.contrastive(adam, batch, chains.advance(1)).backward()
    optimizer.step()
    rule.observe(batch)
    flow = rule.step()
    schedule.step()
assert flow < 1
for model in (adam, echo):
    rp.normalize(model)
    assert rp.evaluation.compare(best, model, raster).value < 0.2

replaced = rp.optim.Pruning("greedy").replace(best, raster)
assert len(replaced) == 5
assert best.normalizer is None

twin = rp.RPCircuit(10, n_projections=60, seed=0)
twin.load_state_dict(adam.state_dict())
assert torch.equal(twin.log_prob(raster), adam.log_prob(raster))

network = torch.nn.Sequential(
    torch.nn.Linear(4, 10), torch.nn.Sigmoid(), rp.RPCircuit(10, 60, seed=0, surrogate=True)
)
torch.nn.init.normal_(network[2].readout.weight, std=0.1)
network(torch.randn(32, 4)).square().mean().backward()
assert network[0].weight.grad.any()

own = rp.RPCircuit.from_weights([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0]], thresholds=[1.5, 0.5])
assert own.features([[1, 1, 0], [0, 1, 1]]).tolist() == [[1, 1], [0, 0]]
