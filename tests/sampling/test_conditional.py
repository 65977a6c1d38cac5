import itertools

import pytest
import torch

import rp_torch as rp
from rp_torch.sampling import firing_probabilities


class Ring(rp.EnergyModel):
    def forward(self, x):
        return (x * x.roll(1, -1)).sum(-1) - x.sum(-1).sqrt()


MODELS = {
    "independent": lambda: rp.Independent(6),
    "kpairwise": lambda: rp.KPairwise(6),
    "circuit": lambda: rp.RPCircuit(6, 30, seed=0),
    "ties at the threshold": lambda: rp.RPCircuit(6, 30, threshold=1, weights="binary", seed=0),
    "composite": lambda: rp.Composite(rp.Pairwise(6), rp.Parity(6, 8, 3, seed=0)),
    "forward only": lambda: Ring(6),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_ratio_of_two_enumerated_probabilities(name):
    model = MODELS[name]()
    for parameter in model.parameters():
        parameter.data.normal_(generator=torch.Generator().manual_seed(0))
    x = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6))).reshape(*[2] * 6, 6)
    p = (-model(x)).exp().detach()
    given = [(p.narrow(i, 1, 1) / p.sum(i, keepdim=True)).expand_as(p) for i in range(6)]
    torch.testing.assert_close(firing_probabilities(model, x), torch.stack(given, -1))


def test_one_pattern_gives_one_row_and_a_wrong_width_is_refused():
    assert firing_probabilities(rp.Independent(3), [0, 1, 0]).tolist() == [0.5] * 3
    with pytest.raises(ValueError, match="3 neurons"):
        firing_probabilities(rp.Independent(3), [0, 1])
