"""The causal decoder, one bin at a time."""

import numpy as np

from rp_torch.decoding.evidence import Evidence
from rp_torch.decoding.motion import to_likelihoods
from rp_torch.decoding.posterior import calibration_of
from rp_torch.decoding.wiener import EARLIER
from rp_torch.kernels.decoding import advance
from rp_torch.models.conditional import Conditional


class OnlineDecoder:
    """Gives the rows of `rp.decode(model, raster, covariate, causal=True)`, in constant memory.

    It can be pickled. Unlike `rp.decode`, it does not check for unfamiliar patterns.

    Attributes:
        grid: that of a `Decoding`.
        others: the model's drives that do not read the covariate.
        prior: the chain's belief about the last bin before its spikes, `[points]`.
        log_likelihoods: the model's, of the last bin at each point, up to a constant.
        belief, recent: the whole state. They are the chain's uncalibrated posterior, and the
            segment's latest counts `[bins, neurons]`, of which there are none at its start.
    """

    def __init__(self, model: Conditional, covariate: str) -> None:
        self._calibration = calibration = calibration_of(model, covariate)
        self._evidence = Evidence(model, covariate, calibration.values, calibration.anchors)
        self._chain = calibration.motion.arrays(calibration.grid)
        self.grid, self.others = calibration.grid.points.copy(), self._evidence.others
        self.prior = self.belief = self._chain[1]
        self.log_likelihoods = np.zeros_like(self.prior)
        self.reset()

    def reset(self) -> None:
        """Start a new segment, as after a gap or at the start of a trial."""
        self.recent = np.zeros((0, self._calibration.anchors.shape[1]), np.int32)

    def step(
        self, counts: np.ndarray, logits: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the next bin's posterior `float32 [points]` and estimate `[dimensions]`.

        Args:
            counts: its spike counts `[neurons]`, not clipped even for a model of patterns.
            logits: the sum of `others` in that bin, `[neurons]`, or None if there are none.
        """
        if (logits is None) == bool(self.others):
            raise ValueError("Expected logits if and only if the model has other drives.")
        calibration, row = self._calibration, np.asarray(counts, np.int32)[None]
        observed = row if self._evidence.observation.counts else row > 0
        posterior = self._evidence.scores(observed, None if logits is None else logits[None])
        self.log_likelihoods = posterior[0].copy()
        to_likelihoods(posterior, calibration.weight)
        jump = np.float32(calibration.motion.jump if len(self.recent) else 1)
        work = np.empty((2, len(self.grid)), np.float32)
        advance(*self._chain, jump, self.belief, posterior[0], work)
        self.prior, self.belief = work[0], posterior[0].copy()

        wiener, outputs = calibration.chosen_filter("causal"), None
        if wiener is None:
            self.recent = row.copy()
        else:
            self.recent = np.concatenate([self.recent[-EARLIER * wiener.width :], row])
            bins = np.arange(len(self.recent))
            outputs = wiener.outputs(self.recent, 0 * bins, bins[-1:])
        estimate, _ = calibration.conclude(posterior, outputs, "causal")
        return posterior[0], estimate[0]
