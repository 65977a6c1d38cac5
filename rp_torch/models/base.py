"""The base class of every model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from rp_torch import contract, seeding
from rp_torch.backends import Backend, select
from rp_torch.checks import check_count, warn
from rp_torch.contract import Energy, evaluating, like, patterns_for
from rp_torch.contract import Estimate as Estimate
from rp_torch.contract.matching import Patterns
from rp_torch.contract.structure import Fingerprint, has_hooks, is_traced
from rp_torch.data import Raster
from rp_torch.errors import ArgumentError
from rp_torch.models.distribution import PatternDistribution
from rp_torch.sampling import Gibbs
from rp_torch.sampling.conditional import energy_log_odds


class EnergyModel(Energy):
    """A distribution over 0/1 patterns: p(x) = exp(−energy(x)) / Z.

    A subclass passes `n_features` and defines `features`; its energy is then `readout · features`.
    Or it defines `forward`, the energy itself. Either is enough to sample, fit and normalize it.
    Every number is true of `forward` in eval mode, with its hooks and swapped layers. The methods
    from `feature_groups` to `from_settings` are optional declarations that make a model faster, or
    let more algorithms work on it.

    Attributes:
        n_neurons: the width of a pattern.
        readout: the layer whose `weight` is λ, `[features]`, if there are features.
        unit_ids: the neurons' names in the raster that the model was fitted to, or None.
        bin_size: that raster's bin size in seconds, or None.
        penalties: those of its last fit, as in `FitReport.penalties`.

    Example:
        >>> class Rates(rp.EnergyModel):
        ...     def features(self, x):
        ...         return x
        >>> model = Rates(3, n_features=3)
        >>> log_z = rp.normalize(model)
        >>> model.log_prob([1, 0, 1]).exp()
        tensor(0.1250)
    """

    def log_prob(self, x: Patterns) -> Tensor:
        """Returns log p(x) in nats: `[..., neurons]` → `[...]`.

        Raises `NotNormalizedError` unless the model was normalized after its last change. No
        gradient reaches the parameters, since it would miss that of log Z: for that, use `given`.
        """
        if is_traced():
            return -self._input_energy(x) - self._traced_log_z()
        fingerprint = Fingerprint.of(self)
        log_z = contract.log_z(self, fingerprint).value
        if isinstance(x, Raster):
            try:
                contract.check_bin_size(self, x)
            except ArgumentError as error:
                warn(str(error))
        if isinstance(x, Tensor) and x.requires_grad:
            return -self._input_energy(x) - log_z
        try:
            patterns = patterns_for(self, x)
        except ValueError:  # `as_input` raises it again, unless the model takes real values
            return -self._input_energy(x) - log_z
        # Hooks that only look still want to see these patterns, so `forward` scores them.
        backend = Backend(self) if has_hooks(self) else select(self, fingerprint=fingerprint)
        energies = backend.energies(patterns.reshape(-1, self.n_neurons))
        reference = like(self)
        log_probs = torch.from_numpy(-energies - log_z).to(reference.dtype)
        return log_probs.reshape(patterns.shape[:-1]).to(reference.device)

    def surprise(self, x: Patterns) -> Tensor:
        """Returns −log p(x) in nats: `[..., neurons]` → `[...]`."""
        return -self.log_prob(x)

    def sample(self, n: int | Sequence[int] = (), *, seed: int | None = None) -> Tensor:
        """Returns nearly independent patterns `uint8 [*n, neurons]`; `n` is a number or a shape.

        Burn-in and thinning follow the measured autocorrelation; chains that do not mix warn.
        """
        sizes = [check_count("n", k, 0) for k in n] if isinstance(n, Sequence) else None
        count = math.prod(sizes) if sizes is not None else check_count("n", n)
        seed, device = seeding.resolve(seed), like(self).device
        drawn = select(self).draw(max(count, 1), seeding.generator(seed))
        if drawn is None:
            drawn = Gibbs(self, min(max(count // 16, 256), 1024), seed=seed).draw(max(count, 1))
        shape = [count] if sizes is None else sizes
        return drawn[:count].reshape(*shape, self.n_neurons).to(device)

    def given(
        self, logits: Tensor | None = None, *, n_chains: int | None = None, seed: int | None = None
    ) -> PatternDistribution:
        """Returns p(x) ∝ exp(logits · x − energy(x)) as a `torch.distributions.Distribution`.

        It needs no `rp.normalize`, and is differentiable in the logits and the parameters. Its
        log Z is exact up to 20 neurons and for a closed form, and annealed otherwise.

        Args:
            logits: `[..., neurons]`, which gives the batch shape `[...]`. ±∞ clamps a neuron.
            n_chains: the annealed chains for each row of logits. By default 16,384 are shared
                among the rows, with 32 to 4,096 for each.
            seed: fixes the annealing and the samples.

        Example:
            >>> circuit, network = rp.RPCircuit(8, 40, seed=0), torch.nn.Linear(3, 8)
            >>> distribution = circuit.given(network(torch.randn(5, 3)))
            >>> x = distribution.sample()
            >>> (-distribution.log_prob(x).mean()).backward()
            >>> x.shape, network.weight.grad.shape
            (torch.Size([5, 8]), torch.Size([8, 3]))
        """
        return PatternDistribution(self, logits, n_chains=n_chains, seed=seed)

    def reset_parameters(self) -> None:
        """Forget the training, the normalizer and the data's unit names. The wiring stays."""
        for layer in self.modules():
            if layer is not self and hasattr(layer, "reset_parameters"):
                layer.reset_parameters()  # type: ignore[operator]
        self.normalizer = self.unit_ids = self.bin_size = None
        self.penalties = {}

    def _spike_log_odds(self, x: Patterns) -> Tensor:
        return energy_log_odds(self, x)

    def _traced_log_z(self) -> float:
        """The normalizer under torch.func, torch.compile or torch.export."""
        if not torch.compiler.is_compiling():
            with torch._C._DisableFuncTorch():  # noqa: SLF001 (torch has no public way out)
                return contract.log_z(self).value
        if self._normalizer is None:
            raise RuntimeError("The model is not normalized. Call rp.normalize(model) first.")
        snapshot, log_z = self._normalizer  # a graph outlives this call, so it tries the probes
        energies = self._input_energy(snapshot.quick_probes)
        expected = torch.from_numpy(snapshot.energies[: len(energies)]).to(energies)
        fresh = (energies - expected).abs() <= 1e-4 * (1 + expected.abs().max())
        message = "The model changed since it was normalized. Call rp.normalize(model) first."
        torch._assert_async(fresh.all(), message)  # noqa: SLF001 (what torch offers to graphs)
        return log_z.value

    def _input_energy(self, x: Patterns) -> Tensor:
        """The energy with a gradient in `x` alone."""
        fixed = {name: value.detach() for name, value in self.named_parameters()}
        with evaluating(self):
            return torch.func.functional_call(self, fixed, (self.as_input(x),))
