import pytest
import torch
import zoo

import rp_torch as rp

TRUTH = zoo.make("pairwise")
DATA = zoo.exact_sample(TRUTH, 20_000)


def test_probability_flow_by_hand_and_without_overflow():
    model = rp.Independent(2)
    model.readout.weight.data = torch.tensor([2.0, -1.0])
    loss = rp.losses.probability_flow(model, [[1, 0], [0, 0]], [[0, 0], [0, 1]])
    assert loss.item() == pytest.approx((torch.e + torch.e**0.5) / 2)
    model.readout.weight.data *= 1000
    rp.losses.probability_flow(model, [[1, 0]], [[0, 0]]).backward()
    assert 0 < model.readout.weight.grad[0] < torch.inf
    with pytest.raises(ValueError, match="flip_probability"):
        rp.losses.probability_flow(model, [[1, 0]], flip_probability=1)


@pytest.mark.parametrize("kind", ["flow", "contrastive"])
def test_a_torch_optimizer_recovers_the_distribution(kind):
    model = rp.Pairwise(zoo.N)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    chains = rp.sampling.Gibbs(model, 2000, seed=0)
    for step, batch in enumerate(DATA.split(2000) * 30):
        optimizer.zero_grad()
        if kind == "flow":
            rp.losses.probability_flow(model, batch, seed=step).backward()
        else:
            rp.losses.contrastive(model, batch, chains.advance(1)).backward()
        optimizer.step()
        schedule.step()
    p, q = (torch.tensor(zoo.probabilities(m)) for m in (TRUTH, model))
    # Maximum likelihood would leave parameters / (2 · patterns) = 0.0014 nats.
    assert (p * (p / q).log()).sum() < 0.006
