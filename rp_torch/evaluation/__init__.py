"""How well a model describes data, and how far two models are apart."""

from rp_torch.evaluation.explained import explained_bits
from rp_torch.evaluation.information import (
    entropy,
    js_divergence,
    kl_divergence,
    multi_information,
)
from rp_torch.evaluation.likelihood import Evaluation, compare, evaluate
from rp_torch.evaluation.match import Match
from rp_torch.evaluation.statistics import funnel

__all__ = [
    "Evaluation",
    "Match",
    "compare",
    "entropy",
    "evaluate",
    "explained_bits",
    "funnel",
    "js_divergence",
    "kl_divergence",
    "multi_information",
]
