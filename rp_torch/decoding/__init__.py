"""Reading a covariate off the patterns, by Bayes' rule on a fitted `rp.Conditional`.

The covariate is the hidden state of a Markov chain on a `grid`. Each bin gives `evidence` for
each point, and `motion` carries it from bin to bin. The alternative is a `regression` on the
outputs of a `wiener` filter. After a fit, `training` chooses between them and leaves a
`calibration` in the model, with which `novelty` also notices patterns unlike the training data.
"""

from rp_torch.decoding.posterior import decode
from rp_torch.decoding.result import Decoding

__all__ = ["Decoding", "decode"]
