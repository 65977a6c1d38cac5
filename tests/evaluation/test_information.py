import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import jensenshannon

import rp_torch as rp
from rp_torch.evaluation import entropy, js_divergence, kl_divergence, multi_information


def rates_entropy(known):
    return stats.bernoulli(known.p @ known.x).entropy().sum()


MEASURES = {
    entropy: lambda a, b: stats.entropy(a.p),
    multi_information: lambda a, b: rates_entropy(a) - stats.entropy(a.p),
    kl_divergence: lambda a, b: stats.entropy(a.p, b.p),
    js_divergence: lambda a, b: jensenshannon(a.p, b.p) ** 2,
}


class Direct(rp.EnergyModel):
    """A known distribution that draws without chains, as a mixture does."""

    def __init__(self, known):
        super().__init__(known.x.shape[1])
        self.known = known

    def forward(self, x):
        return self.known.model(x)

    def sample(self, n, *, seed=None):
        return self.known.draw(n, np.random.default_rng(seed)).patterns


def models_for(measure, a, b):
    return (a, b) if measure in (kl_divergence, js_divergence) else (a,)


@pytest.mark.parametrize("measure", MEASURES)
def test_small_models_agree_with_scipy(measure, known, other):
    models, truth = models_for(measure, known.model, other.model), MEASURES[measure](known, other)
    assert measure(*models) == pytest.approx((truth, 0))
    assert measure(*models, bits=True).value == pytest.approx(truth / math.log(2))


@pytest.mark.parametrize("measure", MEASURES)
def test_errors_from_draws_and_noisy_normalizers_cover_the_truth(measure, known, other):
    a, b, rng = Direct(known), Direct(other), np.random.default_rng(0)
    truth, z = MEASURES[measure](known, other), []
    for seed in range(100):
        for model in (a, b):
            model.normalizer = rp.Estimate(
                model.known.model.normalizer.value + rng.normal(0, 0.02), 0.02
            )
        value, error = measure(*models_for(measure, a, b), n_samples=1000, seed=seed)
        z.append((value - truth) / error)
    assert math.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=3 / math.sqrt(2 * len(z)))


def test_a_model_with_only_a_forward_is_sampled():
    class Field(rp.EnergyModel):
        def forward(self, x):
            return 2.0 * x.sum(-1)

    model = Field(24)
    model.normalizer = rp.Estimate(24 * math.log1p(math.exp(-2)), 0)
    value, error = entropy(model, n_samples=4000, seed=0)
    assert value == pytest.approx(
        24 * stats.bernoulli(1 / (1 + math.e**2)).entropy(), abs=4 * error
    )
    assert 0 < error < 0.1


def test_forbidden_patterns_count_for_nothing_or_infinitely():
    class AtMostOne(rp.EnergyModel):
        def forward(self, x):
            return torch.where(x.sum(-1) > 1, math.inf, 0.0)

    sparse, flat = AtMostOne(3), rp.Independent(3)
    assert entropy(sparse, bits=True).value == pytest.approx(2)
    assert kl_divergence(sparse, flat, bits=True).value == pytest.approx(1)
    assert kl_divergence(flat, sparse).value == math.inf
    assert js_divergence(sparse, flat).value == pytest.approx(
        jensenshannon([1, 1, 1, 1, 0, 0, 0, 0], np.ones(8)) ** 2
    )


def test_models_of_different_sizes_are_refused():
    with pytest.raises(ValueError, match="3 and 4 neurons"):
        kl_divergence(rp.Independent(3), rp.Independent(4))


def test_the_entropy_of_the_toolbox_example(recordings):
    half, _ = rp.load_raster(recordings / "example15.mat").split(0.5, by="random", seed=0)
    model = rp.KPairwise(15)
    rp.fit(model, half, seed=0, progress=False)
    assert entropy(model, bits=True).value == pytest.approx(6.46, abs=0.1)
