"""log Z of one energy under logits that come a bin at a time."""

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends import select
from rp_torch.checks import MOST_ENUMERATED, warn
from rp_torch.contract import Energy, Estimate, like
from rp_torch.errors import NormalizerWarning
from rp_torch.kernels.bits import LANES
from rp_torch.normalization.ais import check_modes, forward, log_mean, plan_rows, silent_chains
from rp_torch.normalization.partition import Enumerated

_WIDEST = 1.0  # the mean SD of the log weights beyond which the annealing is planned anew
_JUDGED = 64  # bins, over which that mean is taken


class _Tabulated(Enumerated):
    """For a model that never changes, whose energies are therefore listed only once."""

    def __init__(self, model: Energy) -> None:
        super().__init__(model)
        with torch.no_grad():
            self._kept = super()._table(torch.zeros(0, dtype=torch.float64, device="cpu")).cpu()

    def _table(self, logits: Tensor) -> Tensor:
        return self._kept


class BinNormalizer:
    """Exact where `model.given` is. Otherwise the annealing is planned once for many bins.

    Attributes:
        plan: the fields and the number of steps, as plain values; and the logits and the spread of
            the weights in each bin since the plan was last judged.
    """

    def __init__(self, model: Energy) -> None:
        self._backend, self.plan = select(model), dict[str, list]()
        is_listed = model.n_neurons <= MOST_ENUMERATED and not self._backend.has_closed_form()
        self._table = _Tabulated(model) if is_listed else None

    def __call__(self, logits: Tensor, rng: np.random.Generator) -> Estimate:
        """log Z under `logits`, which are `float64 [1, neurons]` on the CPU."""
        if self._table:
            return Estimate(float(self._table.log_z(logits)[0]), 0.0)
        value = self._backend.log_z(logits.to(like(self._backend.model).device))
        return self._annealed(logits.numpy(), rng) if value is None else Estimate(float(value), 0.0)

    def _annealed(self, logits: np.ndarray, rng: np.random.Generator) -> Estimate:
        plan = self.plan
        if not plan:
            self._make_plan(logits, rng)
        if len(plan["spreads"]) == _JUDGED:
            if np.mean(plan["spreads"]) > _WIDEST:
                self._make_plan(np.array(plan["logits"]), rng)
            plan.update(logits=[], spreads=[])
        fields, n_steps = plan["path"]
        chains = silent_chains(self._backend.model, LANES, rng, logits)
        log_weights = forward(chains, np.array(fields), n_steps, rng)
        plan["logits"].append(logits[0].tolist())
        plan["spreads"].append(float(log_weights.std()))
        value, stderr = log_mean(log_weights)
        if stderr > 0.5:  # half of the weight is on a single chain
            warn(NormalizerWarning("In some bins log Z rests on a few chains, and may be too low."))
        return Estimate(value + stderr**2 / 2, stderr)  # the log of a mean is biased low by that

    def _make_plan(self, logits: np.ndarray, rng: np.random.Generator) -> None:
        fields, n_steps = plan_rows(self._backend.model, logits, rng)
        check_modes(self._backend.model, logits, fields, rng)
        self.plan.update(path=[fields.tolist(), n_steps], logits=[], spreads=[])
