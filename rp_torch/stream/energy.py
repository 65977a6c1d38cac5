"""An energy on one pattern at a time, with the checks and the choice of backend made only once."""

import numpy as np
import torch

from rp_torch.backends import select
from rp_torch.contract import Energy, read_readout
from rp_torch.kernels.form import Form
from rp_torch.kernels.single import Single


class OnePattern:
    """Evaluates a model that nobody else changes, on checked patterns `uint8 [neurons]`."""

    def __init__(self, model: Energy) -> None:
        self._backend = backend = select(model, host=True)
        form = backend.form
        self._single = Single(form) if backend.compiled and isinstance(form, Form) else None
        self.refresh()
        self.energy(np.zeros(model.n_neurons, np.uint8))  # so that no step has to load a kernel

    def refresh(self) -> None:
        """Take up a change of the model's readout."""
        if self._single:
            self._weights = self._single.form.term_weights(read_readout(self._backend.model))

    def energy(self, x: np.ndarray) -> float:
        if self._single:
            return self._single.energy(x, self._weights)
        return float(self._backend.energies(torch.from_numpy(x[None]))[0])

    def features(self, x: np.ndarray) -> np.ndarray:
        """Packed, `uint64 [1, features]`."""
        if self._single:
            return self._single.features(x)
        return self._backend.feature_bits(torch.from_numpy(x[None]))
