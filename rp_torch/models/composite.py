"""The sum of several models' energies."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from rp_torch.backends import select
from rp_torch.contract import FeatureGroup, Rewirable, like, patterns_for
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.kernels.form import Form
from rp_torch.models.base import EnergyModel


class Composite(EnergyModel):
    """The features of several models, in order, under one readout.

    The models are copied into `.parts`, and their readouts become this model's starting readout.

    Example:
        >>> rp.Composite(rp.Independent(10), rp.RPCircuit(10, 50, seed=0)).n_features
        60
    """

    _frozen: Sequence[bool] = ()

    def __init__(self, *models: EnergyModel) -> None:
        if not models or not all(isinstance(m, EnergyModel) and select(m).linear for m in models):
            raise ValueError(
                "Expected one or more models made of features and a readout, with no hook or "
                "forward of their own, as in Composite(KPairwise(n), RPCircuit(n))."
            )
        widths = [model.n_neurons for model in models]
        if len(set(widths)) > 1:
            raise ValueError(f"Expected models of the same neurons, got n_neurons={widths}.")
        named = {tuple(map(str, model.unit_ids)) for model in models if model.unit_ids is not None}
        if len(named) > 1:
            raise ValueError(
                "Expected models of the same units in the same order. Fit them to one raster, or "
                "set unit_ids to None on those that are to be matched by position."
            )
        weights = torch.cat([m.readout.weight.detach().to(like(models[0])) for m in models])
        super().__init__(widths[0], len(weights))
        self._frozen = [not model.readout.weight.requires_grad for model in models]
        self.readout.weight = nn.Parameter(weights, requires_grad=not all(self._frozen))
        self.unit_ids = next((m.unit_ids for m in models if m.unit_ids is not None), None)
        parts = [copy.deepcopy(model) for model in models]
        self.parts: Any = nn.ModuleList(parts)
        for part in parts:
            part.normalizer = None
            part.register_buffer("_anchor", like(part).new_zeros(0), persistent=False)
            del part.readout  # the anchor keeps track of the dtype and the device in its place

    def features(self, x: Patterns) -> Tensor:
        x = self.as_input(x)
        return torch.cat([part.features(part.as_input(x)) for part in self.parts], dim=-1)

    def as_input(self, x: Patterns) -> Tensor:
        # The other parts apply their own rules in `features`.
        return self.parts[0].as_input(x if isinstance(x, Tensor) else patterns_for(self, x))

    def compiled_form(self) -> Form | None:
        forms = [part.compiled_form() for part in self.parts]
        return Form.concatenate(forms) if all(isinstance(form, Form) for form in forms) else None

    def feature_groups(self) -> list[FeatureGroup]:
        some = not all(self._frozen)  # if all were frozen, `requires_grad` says so
        return [
            group._replace(frozen=True) if some and self._frozen[index] else group
            for index, part in enumerate(self.parts)
            for group in part.feature_groups()
        ]

    def rewirable_projections(self) -> list[Rewirable]:
        starts = itertools.accumulate((part.n_features for part in self.parts), initial=0)
        return [
            projections._replace(start=start + projections.start)
            for part, start in zip(self.parts, starts, strict=False)
            for projections in part.rewirable_projections()
        ]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if like(self).is_meta and (weights := state.get(prefix + "readout.weight")) is not None:
            for part in self.parts:  # `assign=True` does not reach the anchors
                part.register_buffer("_anchor", weights.new_zeros(0), persistent=False)
        super()._load_from_state_dict(state, prefix, *args)

    @classmethod
    def from_settings(cls, settings: Settings, *parts: EnergyModel) -> Self:
        return cls(*parts)
