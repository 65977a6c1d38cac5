"""The backend of mixtures of independent populations."""

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor
from torch.nn.functional import softplus

from rp_torch.backends.base import Backend, as_bytes
from rp_torch.checks import check_memory
from rp_torch.contract import Components, Energy, like, read_readout
from rp_torch.kernels.mixture import Spikes, log_sums, make_table
from rp_torch.kernels.runtime import in_parallel
from rp_torch.nn.arrays import full_precision, widened

_PANEL = 512  # components scored at a time, so that their table stays in the cache


class MixtureBackend(Backend):
    form: Components

    def __init__(self, model: Energy, form: Components, compiled: bool) -> None:
        expected = len(model.readout.weight), model.n_neurons
        if form.log_odds.shape != expected:
            raise ValueError(f"Expected log odds {expected}, got {tuple(form.log_odds.shape)}.")
        super().__init__(model, form, compiled)

    @torch.no_grad()
    def energies(self, patterns: Tensor) -> np.ndarray:
        if not self.compiled or self.form.log_odds.dtype != torch.float32:
            return super().energies(patterns)
        self._check_finite()
        log_odds, silent = self.form.log_odds.numpy(force=True), self._silent().numpy(force=True)
        energies = []
        for chunk in patterns.split(2**16):
            spikes = Spikes.of(np.ascontiguousarray(as_bytes(chunk)))
            sums = np.full(len(chunk), -np.inf)
            for k in range(0, len(silent), _PANEL):
                table = make_table(log_odds[k : k + _PANEL].T, silent[k : k + _PANEL])
                sums = np.logaddexp(sums, _log_sums_in_parallel(spikes, table))
            energies.append(-sums)
        return np.concatenate(energies)

    def spike_costs(self, patterns: Tensor) -> Tensor:
        """A flip multiplies p by the mean of exp(±log odds) over the components' posterior."""
        x, log_odds = widened(patterns.to(like(self.model))), widened(self.form.log_odds)
        with full_precision(x):
            posterior = (x @ log_odds.T + self._silent()).softmax(1)
            on, off = ((posterior @ (sign * log_odds).exp()).log() for sign in (1, -1))
        return torch.where(x > 0, off, -on).to(self.form.log_odds.dtype)

    def has_closed_form(self, n_rows: int = 1) -> bool:
        return True

    def log_z(self, logits: Tensor | None = None) -> Tensor:
        self._check_finite()
        if logits is None:
            return (-widened(self.model.readout.weight))[None].logsumexp(1)
        size = max(2**22 // self.form.log_odds.numel(), 1)
        return torch.cat([self._gates(rows).logsumexp(1) for rows in logits.split(size)])

    @torch.no_grad()
    def draw(self, n: int, rng: np.random.Generator, logits: np.ndarray | None = None) -> Tensor:
        check_memory(2 * n * self.model.n_neurons, f"{n:,} patterns", "Draw fewer.")
        self._check_finite()
        log_odds = self.form.log_odds.detach()
        if logits is None:
            gate = softmax(-read_readout(self.model))
            components = rng.choice(len(gate), n, p=gate)
            table = log_odds.sigmoid().float().numpy(force=True)
        else:
            rows, row = np.unique(logits, axis=0, return_inverse=True)
            chunks = torch.from_numpy(rows).float().split(max(2**22 // log_odds.numel(), 1))
            gates = torch.cat([self._gates(widened(c.to(log_odds.device))).cpu() for c in chunks])
            noise = rng.gumbel(size=(n, len(log_odds)))
            components = (gates.numpy()[row.ravel()] + noise).argmax(1)
            table = log_odds.float().numpy(force=True)
        patterns = np.empty((n, self.model.n_neurons), np.uint8)
        for start in range(0, n, 4096):
            part = slice(start, start + 4096)
            chances = table[components[part]]
            if logits is not None:
                chances = expit(chances + logits[part])
            patterns[part] = rng.random(chances.shape, np.float32) < chances
        return torch.from_numpy(patterns)

    def _silent(self) -> Tensor:
        """log(Z p(component, silence)), `[components]`."""
        return -self.model.readout.weight - softplus(self.form.log_odds).sum(1)

    def _gates(self, logits: Tensor) -> Tensor:
        """log(Z p(component)) under `logits`: `[rows, neurons]` → `[rows, components]`."""
        log_odds = self.form.log_odds.to(logits.dtype)
        gains = softplus(log_odds + logits[:, None]).sum(2) - softplus(log_odds).sum(1)
        return gains - self.model.readout.weight

    def _check_finite(self) -> None:
        for value in (self.form.log_odds, self.model.readout.weight):
            if not torch.stack(value.detach().aminmax()).isfinite().all():
                raise ValueError("The mixture holds NaN or infinite parameters. Fit it again.")


def _log_sums_in_parallel(spikes: Spikes, table: np.ndarray) -> np.ndarray:
    def work(part: slice) -> np.ndarray:
        return log_sums(spikes._replace(starts=spikes.starts[part.start : part.stop + 1]), table)

    return np.concatenate(in_parallel(work, len(spikes.starts) - 1))
