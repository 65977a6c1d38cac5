"""The sum of several models' energies."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel


class Composite(EnergyModel):
    """The features of several models, in order, under one readout.

    The models are copied into `.parts`, and their readouts become this model's starting readout.
    """

    def __init__(self, *models: EnergyModel) -> None:
        if not models or not all(isinstance(m, EnergyModel) and m._is_linear() for m in models):
            raise ValueError(
                "Expected one or more models made of features and a readout, as in "
                "Composite(KPairwise(n), RPCircuit(n))."
            )
        widths = [model.n_neurons for model in models]
        if len(set(widths)) > 1:
            raise ValueError(f"Expected models of the same neurons, got n_neurons={widths}.")
        weights = np.concatenate([model._weights() for model in models])
        super().__init__(widths[0], len(weights))
        self.to(models[0]._like())
        self._set_weights(weights)
        parts = [copy.deepcopy(model) for model in models]
        self.parts: Any = nn.ModuleList(parts)
        for part in parts:
            part.normalizer = None
            part.register_buffer("_anchor", part._like().new_zeros(0), persistent=False)
            del part.readout  # the anchor keeps track of the dtype and the device in its place

    def features(self, x: Any) -> Tensor:
        return torch.cat([part.features(part._input(x)) for part in self.parts], dim=-1)

    def _input(self, x: Any) -> Tensor:
        return self.parts[0]._input(x)  # the other parts apply their own rules in `features`

    def _lower(self) -> Form | None:
        forms = [part._lower() for part in self.parts]
        return Form.concatenate(forms) if all(forms) else None

    def _groups(self) -> list[tuple[str, int]]:
        return [group for part in self.parts for group in part._groups()]

    @classmethod
    def _rebuild(cls, settings: dict[str, Any], *parts: EnergyModel) -> "Composite":
        return cls(*parts)
