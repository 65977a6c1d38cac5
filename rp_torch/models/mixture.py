"""Independent populations under a hidden gate."""

from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from torch import Tensor, nn

from rp_torch.checks import check_count, check_memory
from rp_torch.kernels.mixture import Spikes, log_sums, make_table
from rp_torch.kernels.runtime import in_parallel
from rp_torch.models.base import EnergyModel, Estimate, _as_bytes
from rp_torch.nn import Readout

_PANEL = 512  # components scored at a time, so that their table stays in the cache


class Mixture(EnergyModel):
    """A hidden gate picks a component k, and then each neuron i fires on its own with rate r_ki.

        energy(x) = −log Σ_k exp(−λ_k) Π_i r_ki^x_i (1 − r_ki)^(1 − x_i)       Z = Σ_k exp(−λ_k)

    So the likelihood is exact, and samples are independent draws.

    Args:
        n_neurons: the width of a pattern.
        n_components: the number of components in each member.
        n_members: `rp.fit` trains this many mixtures from different starts and averages them,
            which is again a mixture, of `n_components * n_members` components. An average
            predicts better; a single member's components are easier to read as states.
        seed: fixes the random rates that the model has before it is fitted.

    Attributes:
        log_odds: the parameter log(r / (1 − r)), `[components, neurons]`, member after member.
        readout: the layer whose `weight` is λ, `[components]`.
    """

    def __init__(
        self,
        n_neurons: int,
        n_components: int = 256,
        *,
        n_members: int = 1,
        seed: int | None = None,
    ) -> None:
        super().__init__(n_neurons)
        self.n_components = check_count("n_components", n_components)
        self.n_members = check_count("n_members", n_members)
        size = self.n_components * self.n_members
        check_memory(
            16 * size * (self.n_neurons + 1),
            f"A mixture of {size:,} components",
            "Lower n_components or n_members.",
        )
        noise = np.random.default_rng(seed).standard_normal((size, self.n_neurons), np.float32)
        self.log_odds = nn.Parameter(torch.from_numpy(noise - 2).to(torch.get_default_dtype()))
        self.readout = Readout(size)

    @property
    def rates(self) -> Tensor:
        """Each neuron's probability of firing in each component, `[components, neurons]`."""
        return self.log_odds.detach().sigmoid()

    @property
    def gate(self) -> Tensor:
        """Each component's probability, `[components]`."""
        return (-self.readout.weight.detach()).softmax(0)

    def features(self, x: Any) -> Tensor:
        """p(component | x), which is not 0 or 1: `[..., neurons]` → `[..., components]`."""
        return self._joint(x).softmax(-1)

    def forward(self, x: Any) -> Tensor:
        return -self._joint(x).logsumexp(-1)

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """Draw `n` independent patterns, `uint8 [n, neurons]`."""
        check_memory(2 * check_count("n", n) * self.n_neurons, f"{n:,} patterns", "Draw fewer.")
        self._check_finite()
        rng, gate = np.random.default_rng(seed), softmax(-self._weights())
        rates = self.rates.float().numpy(force=True)
        components = rng.choice(len(gate), n, p=gate)
        patterns = np.empty((n, self.n_neurons), np.uint8)
        for start in range(0, n, 4096):
            chances = rates[components[start : start + 4096]]
            patterns[start : start + 4096] = rng.random(chances.shape, np.float32) < chances
        return torch.from_numpy(patterns).to(self._like().device)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())

    def _joint(self, x: Any) -> Tensor:
        """log(Z p(component, x)): `[..., neurons]` → `[..., components]`."""
        return self._input(x) @ self.log_odds.T + self._silent()

    def _silent(self) -> Tensor:
        return -self.readout.weight - nn.functional.softplus(self.log_odds).sum(1)

    def _closed_form(self) -> Estimate:
        self._check_finite()
        return Estimate(float(logsumexp(-self._weights())), 0.0)

    @torch.no_grad()
    def _energies(self, patterns: Tensor) -> np.ndarray:
        if self.log_odds.dtype != torch.float32 or self.log_odds.device.type != "cpu":
            return super()._energies(patterns)
        self._check_finite()
        log_odds, silent = self.log_odds.numpy(force=True), self._silent().numpy()
        energies = []
        for chunk in patterns.split(2**16):
            spikes = Spikes.of(_as_bytes(chunk))
            sums = np.full(len(chunk), -np.inf)
            for k in range(0, len(silent), _PANEL):
                table = make_table(log_odds[k : k + _PANEL].T, silent[k : k + _PANEL])
                sums = np.logaddexp(sums, _log_sums_in_parallel(spikes, table))
            energies.append(-sums)
        return np.concatenate(energies)

    def _check_finite(self) -> None:
        if not all(torch.stack(value.aminmax()).isfinite().all() for value in self.parameters()):
            raise ValueError("The mixture holds NaN or infinite parameters. Fit it again.")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {
            "n_components": self.n_components,
            "n_members": self.n_members,
        }


def _log_sums_in_parallel(spikes: Spikes, table: np.ndarray) -> np.ndarray:
    def work(part: slice) -> np.ndarray:
        return log_sums(spikes._replace(starts=spikes.starts[part.start : part.stop + 1]), table)

    return np.concatenate(in_parallel(work, len(spikes.starts) - 1))
