"""Patterns given their context: p(x | c) = exp(logits(c) · x − energy(x)) / Z(c)."""

from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import contract, seeding
from rp_torch.contract.matching import HasUnits, Patterns
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.base import EnergyModel
from rp_torch.models.baselines import Independent
from rp_torch.models.binwise import Binwise
from rp_torch.models.distribution import PatternDistribution
from rp_torch.models.drives.base import Context, Drive, batches, pack_json, unpack_json
from rp_torch.models.drives.constant import Constant
from rp_torch.models.observations import CountDistribution
from rp_torch.models.parts import observation_of, parts_of, raster_for
from rp_torch.models.simulation import report_runaway, run_forward
from rp_torch.sampling.conditional import energy_log_odds


class Conditional(nn.Module):
    """A distribution over each bin's pattern, given the past and the covariates.

    The drives say what the context makes each neuron do, and the energy says how the neurons go
    together within the bin. With no energy this is a Bernoulli GLM. Train it with `rp.fit`; it
    needs no `rp.normalize`, since each bin has a Z of its own.

    Args:
        model: the energy, any `rp.EnergyModel`, or None for independent neurons.
        drives: one or more of `rp.drives`, or subclasses of `rp.drives.Drive`. Their logits add.
        counts: whether it describes `raster.counts` in place of the 0/1 patterns. The logits are
            then log rates for one bin, and the energy acts on which neurons are active. With no
            energy that is a Poisson GLM, and with no drives it gets a `rp.drives.Constant`.

    Attributes:
        unit_ids, bin_size: those of the raster that it was fitted to, or None. Before a fit, the
            units are those that its energy was fitted to or wired from.
        penalties: those of its last fit, as in `FitReport.penalties`.
        calibrations: by covariate, the plain values that a fit leaves for `rp.decode`.

    Example:
        >>> train, test = rp.data.synthetic(8, 2000).split(seed=0)
        >>> model = rp.Conditional(None, rp.drives.History(8))
        >>> rp.fit(model, train, seed=0, progress=False).converged
        True
        >>> model.log_prob(test).shape
        torch.Size([500])
    """

    counts: bool = False  # also for a model that was pickled without it

    def __init__(self, model: EnergyModel | None, *drives: Drive, counts: bool = False) -> None:
        super().__init__()
        if not isinstance(counts, bool | np.bool_):
            raise ArgumentError(
                f"Expected counts=True or False, got {counts!r:.40}. The counts themselves come "
                "with the raster.",
                "counts",
            )
        if not isinstance(model, EnergyModel | None):
            raise ArgumentError(
                f"Expected first an energy model or None, got {type(model).__name__}. Write "
                "rp.Conditional(None, drive) for no energy.",
                "model",
            )
        if counts and model is not None and not drives:
            drives = (Constant(model.n_neurons).to(contract.like(model)),)
        if not drives or not all(isinstance(drive, Drive) for drive in drives):
            raise ArgumentError(
                "Expected one or more drives after the model, such as rp.drives.History(n). Wrap "
                "a torch module of your own in rp.drives.Network.",
                "drives",
            )
        widths = {
            part.n_neurons for part in (model, *drives) if part is not None and part.n_neurons
        }
        if len(widths) > 1:
            raise ArgumentError(
                f"Expected the model and its drives to have one number of neurons, got {widths}.",
                "n_neurons",
            )
        self.model, self.counts = model, bool(counts)
        self.drives = cast(Sequence[Drive], nn.ModuleList(drives))
        self.n_neurons: int | None = min(widths, default=None)  # a lone network does not say
        self.unit_ids: tuple[int | str, ...] | None = None if model is None else model.unit_ids
        self.bin_size: float | None = None
        self.penalties: dict[str, float] = {}
        self.calibrations: dict[str, dict[str, Any]] = {}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that the drives read."""
        return parts_of(self).covariates

    def forward(self, raster: Raster) -> Tensor:
        """Returns `logits(raster)`."""
        return self.logits(raster)

    @torch.no_grad()
    def logits(self, raster: Raster, *, without: str | None = None) -> Tensor:
        """Returns the sum of the drives in each bin, `[patterns, neurons]`, with no gradient.

        For a model of counts these are log rates, in spikes for each bin.

        Args:
            without: a covariate whose drives are left out. The raster need not have it.
        """
        drives = [drive for drive in self.drives if without not in drive.covariates]
        context = Context.of(raster_for(self, raster), drives, observation_of(self))
        logits = contract.like(self).new_zeros(context.patterns.shape)
        for rows, values in context.stream(drives, np.arange(len(context))):
            logits[rows] = values.to(logits)
        return logits

    def given(
        self, raster: Raster, *, n_chains: int | None = None, seed: int | None = None
    ) -> PatternDistribution | CountDistribution:
        """Returns each bin's distribution, as a torch distribution with the batch `[patterns]`.

        It is differentiable in the drives and the energy, which run in eval mode. `n_chains` and
        `seed` are those of `rp.EnergyModel.given`. Call it again after the drives have changed.

        Example:
            >>> raster = rp.data.synthetic(8, 100)
            >>> model = rp.Conditional(rp.Pairwise(8), rp.drives.History(8))
            >>> (-model.given(raster).log_prob(raster).mean()).backward()
            >>> model.drives[0].bias.grad.shape
            torch.Size([8])
        """
        context = Binwise(self, raster).context
        pieces = batches(np.arange(len(context)), context.batch_size(self.drives))
        with contract.evaluating(self):
            logits = torch.cat([context.logits(self.drives, rows) for rows in pieces])
        energy = self.model
        if energy is None:  # an untrained model of independent neurons has the energy 0
            energy = Independent(logits.shape[1]).to(logits).requires_grad_(False)
        patterns = energy.given(context.observation.log_odds(logits), n_chains=n_chains, seed=seed)
        patterns.units = cast(HasUnits, self)
        return CountDistribution(patterns, logits, seed) if self.counts else patterns

    def log_prob(self, raster: Raster, *, seed: int | None = 0) -> Tensor:
        """Returns log p of each pattern given its context, in nats, `[patterns]`.

        It is exact with no energy, up to 20 neurons, and for a mixture. Otherwise each bin's log Z
        is annealed, with draws that `seed` fixes; `rp.evaluate` gives the error of the mean.
        """
        log_probs = Binwise(self, raster).scores(seed=seed).log_probs
        return torch.from_numpy(log_probs).to(contract.like(self))

    def surprise(self, raster: Raster, *, seed: int | None = 0) -> Tensor:
        """Returns −`log_prob` in nats, `[patterns]`."""
        return -self.log_prob(raster, seed=seed)

    def simulate(self, raster: Raster, *, seed: int | None = None) -> Raster:
        """Returns new patterns for the bins of `raster`, with its covariates, trials and times.

        Each bin is drawn given the simulated past, which is silent before a trial and across a gap.
        Neurons that excite themselves into firing without pause raise a `RunawayWarning`.
        """
        recorded = Binwise(self, raster)
        whole, places = recorded.raster.unbroken()
        if whole is not recorded.raster:  # bins that lack a covariate are drawn too, as the past
            return self.simulate(whole, seed=seed).keeping(places)
        context = run_forward(self.model, self.drives, recorded.context, seeding.generator(seed))
        if parts_of(self).reach:
            report_runaway(context, recorded.context, self.drives, recorded.raster.unit_ids)
        simulated = recorded.raster.with_counts(context.observed)
        simulated.origin = "simulated"
        return simulated

    def _spike_log_odds(self, x: Patterns) -> Tensor:
        raster = raster_for(self, x)
        logits = observation_of(self).log_odds(self.logits(raster))
        if self.model is None:
            return logits
        return logits + energy_log_odds(self.model, raster.patterns).to(logits)

    @property
    def parts(self) -> list[nn.Module]:
        """The energy, if there is one, and the drives.

        :meta private:
        """
        return [*([] if self.model is None else [self.model]), *self.drives]

    def get_extra_state(self) -> Tensor:
        return pack_json({"calibrations": self.calibrations} | self.rebuild_settings())

    def set_extra_state(self, state: Tensor) -> None:
        stored = unpack_json(state)
        if stored.get("counts", False) != self.counts:
            raise ValueError(f"These weights are those of a model with counts={not self.counts}.")
        self.calibrations = stored["calibrations"]

    def rebuild_settings(self) -> dict[str, Any]:
        """Returns what a file needs beside the `parts`.

        :meta private:
        """
        return {"counts": True} if self.counts else {}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], *parts: Any) -> Self:
        """Returns the model made of these `parts`.

        :meta private:
        """
        arguments: list[Any] = [None, *parts] if isinstance(parts[0], Drive) else [*parts]
        return cls(*arguments, **settings)
