"""How well a model describes data."""

from rp_torch.evaluation.likelihood import Evaluation, evaluate

__all__ = ["Evaluation", "evaluate"]
