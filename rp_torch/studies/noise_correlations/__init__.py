"""Noise correlations that speed up learning, at a fixed signal-to-noise ratio.

After Nassar and Bhandari, "Noise correlations for faster and more robust learning". Neurons here
have real-valued rates, not 0/1 patterns. Each of `n_runs` independent learners has its own weights
and trials. Learners lie along the first axis of every tensor and are simulated together.
"""

from rp_torch.studies.noise_correlations.hebbian import (
    HEBBIAN_CALIBRATED,
    HEBBIAN_STATED,
    HebbianLayer,
    HebbianResult,
    learn_correlations,
)
from rp_torch.studies.noise_correlations.populations import CuedPools, Trial, TwoPools
from rp_torch.studies.noise_correlations.readout import Learning, Readout, learn_readout

__all__ = [
    "HEBBIAN_CALIBRATED",
    "HEBBIAN_STATED",
    "CuedPools",
    "HebbianLayer",
    "HebbianResult",
    "Learning",
    "Readout",
    "Trial",
    "TwoPools",
    "learn_correlations",
    "learn_readout",
]
