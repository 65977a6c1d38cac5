"""Patterns given their context: p(x | c) = exp(logits(c) · x − energy(x)) / Z(c)."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import contract, seeding
from rp_torch.backends import select
from rp_torch.contract.matching import HasUnits, Patterns
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.base import EnergyModel
from rp_torch.models.drives.base import Context, Drive, batches, pack_json, unpack_json
from rp_torch.models.simulation import report_runaway, run_forward

_AT_ONCE = 2**21  # numbers in a batch of inputs
_ANNEALED_AT_ONCE = 2**23  # logits; equal rows among them share their log Z
_CHAINS, _FEWEST_CHAINS, _MOST_CHAINS = 2**16, 8, 4096  # in all, and for one row


class Scores(NamedTuple):
    """log p of each bin in nats, `float64 [patterns]`, and their mean's error from log Z."""

    log_probs: np.ndarray
    normalizer_error: float


class Conditional(nn.Module):
    """A distribution over each bin's pattern, given the past and the covariates.

    The drives say what the context makes each neuron do, and the energy says how the neurons go
    together within the bin. With no energy this is a Bernoulli GLM. Train it with `rp.fit`; it
    needs no `rp.normalize`, since each bin has a Z of its own.

    Args:
        model: the energy, any `rp.EnergyModel`, or None for independent neurons.
        drives: one or more of `rp.drives`. Their logits add.

    Attributes:
        unit_ids, bin_size: those of the raster that it was fitted to, or None.
        calibrations: by covariate, the plain values that a fit leaves for `rp.decode`.

    Example:
        >>> train, test = rp.data.synthetic(8, 2000).split(seed=0)
        >>> model = rp.Conditional(None, rp.drives.History(8))
        >>> rp.fit(model, train, seed=0, progress=False).converged
        True
        >>> model.log_prob(test).shape
        torch.Size([500])
    """

    def __init__(self, model: EnergyModel | None, *drives: Drive) -> None:
        super().__init__()
        if not isinstance(model, EnergyModel | None):
            raise ArgumentError(
                f"Expected first an energy model or None, got {type(model).__name__}. Write "
                "rp.Conditional(None, drive) for no energy.",
                "model",
            )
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
        self.model = model
        self.drives = cast(Sequence[Drive], nn.ModuleList(drives))
        self.n_neurons: int | None = min(widths, default=None)  # a lone network does not say
        self.unit_ids: tuple[int | str, ...] | None = None
        self.bin_size: float | None = None
        self.calibrations: dict[str, dict[str, Any]] = {}

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that the drives read."""
        return tuple(dict.fromkeys(d.covariate for d in self.drives if d.covariate is not None))

    @property
    def reach(self) -> int:
        """How many bins of earlier patterns the drives read.

        :meta private:
        """
        return max(drive.reach for drive in self.drives)

    def forward(self, raster: Raster) -> Tensor:
        """Returns `logits(raster)`."""
        return self.logits(raster)

    @torch.no_grad()
    def logits(self, raster: Raster, *, without: str | None = None) -> Tensor:
        """Returns the sum of the drives in each bin, `[patterns, neurons]`, with no gradient.

        Args:
            without: a covariate whose drives are left out. The raster need not have it.
        """
        drives = [d for d in self.drives if without is None or d.covariate != without]
        context = self.context(raster, drives)
        logits = contract.like(self).new_zeros(context.patterns.shape)
        for rows, values in self.stream(context, np.arange(len(context)), drives):
            logits[rows] = values.to(logits)
        return logits

    def log_prob(self, raster: Raster, *, seed: int | None = 0) -> Tensor:
        """Returns log p of each pattern given its context, in nats, `[patterns]`.

        It is exact with no energy, up to 20 neurons, and for a mixture. Otherwise each bin's log Z
        is annealed, with draws that `seed` fixes; `rp.evaluate` gives the error of the mean.
        """
        return torch.from_numpy(self.scores(raster, seed=seed).log_probs).to(contract.like(self))

    def surprise(self, raster: Raster, *, seed: int | None = 0) -> Tensor:
        """Returns −`log_prob` in nats, `[patterns]`."""
        return -self.log_prob(raster, seed=seed)

    def simulate(self, raster: Raster, *, seed: int | None = None) -> Raster:
        """Returns new patterns for the bins of `raster`, with its covariates, trials and times.

        Each bin is drawn given the simulated past, and each run starts from silence. Neurons that
        excite themselves into firing without pause raise a `RunawayWarning`.
        """
        raster = self.matched(raster)
        data, simulated = self.context(raster), copy.copy(raster)
        simulated.patterns, simulated.origin = torch.zeros_like(raster.patterns), "simulated"
        context = Context(simulated.patterns.numpy(), data.depth, data.covariates)
        self._draw(context, context.patterns, seed)
        if self.reach:
            pastless = Context(data.patterns, np.zeros_like(data.depth), data.covariates)
            report_runaway(
                context, data, self.reach, partial(self.stream, pastless), raster.unit_ids
            )
        return simulated

    # What follows serves the package's fits, scores and decoders.

    def matched(self, data: Patterns) -> Raster:
        """Returns `data` with this model's units in its order, if it has its bin size.

        :meta private:
        """
        raster = contract.matched(cast(HasUnits, self), data)
        contract.check_bin_size(cast(HasUnits, self), raster)
        return raster

    def context(self, data: Raster, drives: Sequence[Drive] | None = None) -> Context:
        """Returns `data` as the drives see it, once they have checked it.

        :meta private:
        """
        raster, drives = self.matched(data), self.drives if drives is None else drives
        if any(drive.looks_back for drive in drives):
            raster.check_past()
        context = Context.of(raster)
        for drive in drives:
            drive.check(context)
        return context

    def batch_size(self, context: Context, drives: Sequence[Drive] | None = None) -> int:
        """Returns how many rows of inputs take little memory.

        :meta private:
        """
        sizes = [drive.row_size(context) for drive in (self.drives if drives is None else drives)]
        return max(16, min(8192, _AT_ONCE // max([context.patterns.shape[1], *sizes])))

    def stream(
        self, context: Context, rows: np.ndarray, drives: Sequence[Drive] | None = None
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Yields batches of `rows` with their logits, in eval mode and with no gradient.

        :meta private:
        """
        drives = self.drives if drives is None else drives
        for batch in batches(rows, self.batch_size(context, drives)) if drives else ():
            with torch.no_grad(), contract.evaluating(self):
                logits = context.logits(drives, batch)
            if not logits.isfinite().all():
                raise ValueError("The drives give NaN or infinite logits. Check their weights.")
            yield batch, logits

    def scores(self, raster: Raster, *, seed: int | None = 0) -> Scores:
        """Returns `log_prob` at full precision, with the error of its mean.

        :meta private:
        """
        context = self.context(raster)
        return self.score_rows(context, np.arange(len(context)), seed)

    @torch.no_grad()
    def score_rows(self, context: Context, chosen: np.ndarray, seed: int | None) -> Scores:
        """Returns the `scores` of some rows, each given its whole past.

        :meta private:
        """
        log_probs, variance, rng = [], 0.0, seeding.generator(seed)
        size = (
            _ANNEALED_AT_ONCE if self.model is not None else _AT_ONCE
        ) // context.patterns.shape[1]
        for rows in batches(chosen, max(size, 1)):
            logits = torch.cat([values.cpu() for _, values in self.stream(context, rows)])
            x = torch.from_numpy(context.patterns[rows])
            if self.model is None:
                each = nn.functional.logsigmoid(torch.where(x > 0, logits, -logits))
                log_probs.append(each.sum(1, dtype=torch.float64).numpy())
                continue
            log_z, shared_variance = _log_z(self.model, logits, len(rows) / len(chosen), rng)
            drive = (logits * x).sum(1, dtype=torch.float64).numpy()
            log_probs.append(drive - select(self.model).energies(x) - log_z)
            variance += shared_variance
        return Scores(np.concatenate(log_probs), math.sqrt(variance) / len(chosen))

    def redraw(self, raster: Raster, *, seed: int | None = None) -> Tensor:
        """Returns a pattern for each bin given its recorded past, `uint8 [patterns, neurons]`.

        :meta private:
        """
        context = self.context(raster)
        self._draw(context, patterns := np.zeros_like(context.patterns), seed)
        return torch.from_numpy(patterns)

    def _draw(self, context: Context, out: np.ndarray, seed: int | None) -> None:
        size, rng = self.batch_size(context), seeding.generator(seed)
        with torch.no_grad(), contract.evaluating(self):
            run_forward(self.model, self.drives, context, out, size, rng)

    @property
    def parts(self) -> list[nn.Module]:
        """The energy, if there is one, and the drives.

        :meta private:
        """
        return [*([] if self.model is None else [self.model]), *self.drives]

    def get_extra_state(self) -> Tensor:
        return pack_json({"calibrations": self.calibrations})

    def set_extra_state(self, state: Tensor) -> None:
        self.calibrations = unpack_json(state)["calibrations"]

    def rebuild_settings(self) -> dict[str, Any]:
        """Returns no settings: the `parts` are all that a file needs.

        :meta private:
        """
        return {}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], *parts: Any) -> Self:
        """Returns the model made of these `parts`.

        :meta private:
        """
        return cls(None, *parts) if isinstance(parts[0], Drive) else cls(*parts)


def _log_z(
    model: EnergyModel, logits: Tensor, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """log Z of each row, and the variance of their sum. Equal rows share one Z, and its error."""
    values = np.ascontiguousarray(logits.double().numpy())
    keys = values.view(f"V{values[0].nbytes}").ravel()
    _, first, which, counts = np.unique(keys, True, True, True)
    n_chains = min(max(int(share * _CHAINS) // len(first), _FEWEST_CHAINS), _MOST_CHAINS)
    distinct = logits[first].to(contract.like(model).device)
    given = model.given(distinct, n_chains=n_chains, seed=int(rng.integers(2**62)))
    value, stderr = (part.cpu().double().numpy() for part in given.log_normalizer)
    return value[which], float(np.square(counts * stderr).sum())
