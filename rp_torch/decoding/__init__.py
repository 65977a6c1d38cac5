"""Reading a covariate off the patterns, by Bayes' rule on a fitted `rp.Conditional`.

The covariate is the hidden state of a Markov chain on a `grid`. Each bin gives `evidence` for
each point, and `motion` carries it from bin to bin. After a fit, `training` leaves a `calibration`
in the model, with which `novelty` notices patterns unlike the training data.
"""

from rp_torch.decoding.posterior import Decoding, decode

__all__ = ["Decoding", "decode"]
