"""A model with only some of another's features."""

import numpy as np
import torch
from torch import Tensor

from rp_torch import backends
from rp_torch.contract import Energy, FeatureGroup, evaluating, like, read_readout, write_readout
from rp_torch.contract.matching import Patterns
from rp_torch.kernels.form import Form


class Submodel(Energy):
    """The features of `whole` that `keep` marks, `bool [features]`, and their weights."""

    def __init__(self, whole: Energy, keep: np.ndarray) -> None:
        super().__init__(whole.n_neurons, int(keep.sum()))
        self.backend, self.keep = backends.select(whole, host=True), keep
        write_readout(self, read_readout(whole)[keep])

    def features(self, x: Patterns) -> Tensor:
        whole = self.backend.model
        with evaluating(whole):
            features = whole.features(self.as_input(x).to(like(whole)))
        return features.to(like(self))[..., torch.from_numpy(self.keep)]

    def feature_groups(self) -> list[FeatureGroup]:
        groups = self.backend.model.feature_groups()
        parts = np.split(self.keep, np.cumsum([group.size for group in groups])[:-1])
        sized = (group._replace(size=int(p.sum())) for group, p in zip(groups, parts, strict=True))
        return [group for group in sized if group.size]

    def compiled_form(self) -> Form | None:
        """Without the units that no kept feature reads, which is what saves time."""
        if not isinstance(form := self.backend.form, Form):
            return None
        mixing, first = form.mixing[self.keep], 2 * self.n_neurons + 1
        units = np.isin(first + np.arange(form.n_units), mixing.indices)
        terms = np.ones(form.n_terms, bool)
        terms[first : first + form.n_units] = units
        return Form(form.units[units], form.theta[units], mixing[:, terms])
