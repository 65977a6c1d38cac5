"""A stream that decodes one of its model's covariates."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import ArrayLike

from rp_torch.decoding.evidence import curves_of, divide_drives
from rp_torch.decoding.online import OnlineDecoder
from rp_torch.decoding.posterior import calibration_of
from rp_torch.models.conditional import Conditional
from rp_torch.models.parts import observation_of
from rp_torch.optim.algorithm import State
from rp_torch.stream.scoring import InContext, check_causal
from rp_torch.stream.window import Window


class Decoded(InContext):
    """The decoder never reads the covariate. The surprise does, in a bin that is given its value.

    In any other bin the surprise is −log Σ_g p(g | earlier bins) p(x | g), over the grid.
    """

    def __init__(self, model: Conditional, covariate: str, seed: int | None) -> None:
        self._decoder, self._covariate = OnlineDecoder(model, covariate), covariate
        self._own_drives, others = divide_drives(model, covariate)
        super().__init__(model, others, seed)
        self._own = Window(self._own_drives, observation_of(model).counts)
        calibration, self.grid = calibration_of(model, covariate), self._decoder.grid
        n = calibration.anchors.shape[1]
        self._curves = torch.from_numpy(curves_of(model, covariate, calibration.values, n))
        self._decoder.step(np.zeros(n), np.zeros(n) if others else None)  # loads its kernels
        self._decoder.reset()

    @torch.no_grad()
    def step(self, spikes: np.ndarray, covariates: Mapping[str, ArrayLike]) -> float:
        logits, decoder, surprise = self._window.logits(spikes, covariates), self._decoder, None
        if self._covariate in covariates:
            check_causal(self._own_drives)
            surprise = self._surprise(spikes, logits + self._own.logits(spikes, covariates))
            self._own.advance()
        else:
            self._own.reset()
        self._window.advance()
        others = logits[0].numpy() if decoder.others else None
        self.posterior, self.estimate = decoder.step(spikes, others)
        if surprise is not None:
            return surprise
        # The decoder's likelihoods lack a constant, which the full one at a single point supplies.
        scores = np.where(decoder.prior > 0, decoder.log_likelihoods.astype(np.float64), -np.inf)
        best = int(scores.argmax())
        share = np.average(np.exp(scores - scores[best]), weights=decoder.prior)
        return self._surprise(spikes, logits + self._curves[best]) - float(np.log(share))

    def reset(self) -> None:
        super().reset()
        self._own.reset()
        self._decoder.reset()

    def state_dict(self) -> State:
        last = (self.posterior, self.estimate)
        return super().state_dict() | {
            "own": self._own.state_dict(),
            "decoder": [torch.tensor(self._decoder.belief), torch.tensor(self._decoder.recent)],
            "last": [None if part is None else (part.tolist(), part.dtype.str) for part in last],
        }

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._own.load_state_dict(state["own"])
        belief, recent = (part.numpy(force=True).copy() for part in state["decoder"])
        self._decoder.belief, self._decoder.recent = belief, recent
        self.posterior, self.estimate = (part and np.array(*part) for part in state["last"])
