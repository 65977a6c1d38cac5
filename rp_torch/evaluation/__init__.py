"""How well a model describes data, and how far two models are apart."""

from rp_torch.evaluation.distributions import (
    Distribution,
    empirical_distribution,
    exact_distribution,
)
from rp_torch.evaluation.explained import explained_bits
from rp_torch.evaluation.information import (
    entropy,
    js_divergence,
    kl_divergence,
    multi_information,
)
from rp_torch.evaluation.likelihood import Evaluation, compare, evaluate
from rp_torch.evaluation.match import Match
from rp_torch.evaluation.means import FeatureMeans, feature_means
from rp_torch.evaluation.prediction import cosmoothing, predict
from rp_torch.evaluation.statistics import funnel
from rp_torch.evaluation.surrogates import SurrogateTest, surrogate_test

__all__ = [
    "Distribution",
    "Evaluation",
    "FeatureMeans",
    "Match",
    "SurrogateTest",
    "compare",
    "cosmoothing",
    "empirical_distribution",
    "entropy",
    "evaluate",
    "exact_distribution",
    "explained_bits",
    "feature_means",
    "funnel",
    "js_divergence",
    "kl_divergence",
    "multi_information",
    "predict",
    "surrogate_test",
]
