"""Independent populations under a hidden gate."""

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import seeding
from rp_torch.checks import check_count, check_memory
from rp_torch.contract import (
    Components,
)
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.models.base import EnergyModel
from rp_torch.nn import Readout
from rp_torch.nn.arrays import full_precision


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

    Example:
        >>> mixture = rp.Mixture(100, n_components=4, seed=0)
        >>> rp.normalize(mixture).stderr
        0.0
    """

    _seed: int | None = None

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
        self._seed = seed
        self.log_odds = nn.Parameter(torch.empty(size, self.n_neurons))
        self.readout = Readout(size)
        Mixture.reset_parameters(self)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget the training, and draw the rates anew."""
        EnergyModel.reset_parameters(self)
        noise = seeding.generator(self._seed).standard_normal(self.log_odds.shape, np.float32)
        self.log_odds.copy_(torch.from_numpy(noise - 2))

    @property
    def rates(self) -> Tensor:
        """Each neuron's probability of firing in each component, `[components, neurons]`."""
        return self.log_odds.detach().sigmoid()

    @property
    def gate(self) -> Tensor:
        """Each component's probability, `[components]`."""
        return (-self.readout.weight.detach()).softmax(0)

    def features(self, x: Patterns) -> Tensor:
        """Returns p(component | x), not 0 or 1: `[..., neurons]` → `[..., components]`."""
        return self._joint(x).softmax(-1)

    def forward(self, x: Patterns) -> Tensor:
        return -self._joint(x).logsumexp(-1)

    def compiled_form(self) -> Components:
        return Components(self.log_odds, self.n_members)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.rebuild_settings().items())

    def _joint(self, x: Patterns) -> Tensor:
        """log(Z p(component, x)): `[..., neurons]` → `[..., components]`."""
        x, silence = self.as_input(x), nn.functional.softplus(self.log_odds).sum(1)
        with full_precision(x):
            return x @ self.log_odds.T + (-self.readout.weight - silence)

    def rebuild_settings(self) -> Settings:
        return super().rebuild_settings() | {
            "n_components": self.n_components,
            "n_members": self.n_members,
        }
