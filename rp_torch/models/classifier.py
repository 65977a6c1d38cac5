"""A Bayes classifier: gated readouts on one projection layer."""

import json
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from rp_torch import contract
from rp_torch.backends import select
from rp_torch.checks import check_count, check_memory
from rp_torch.contract import (
    Gated,
    patterns_for,
    read_readout,
)
from rp_torch.contract.energy import Settings
from rp_torch.contract.matching import Patterns
from rp_torch.contract.structure import is_traced
from rp_torch.data import Raster
from rp_torch.errors import NotNormalizedError
from rp_torch.kernels import bits
from rp_torch.models.circuit import RPCircuit
from rp_torch.nn.arrays import Numbers


class RPClassifier(Gated):
    """One projection layer, and a readout for each class that learns from its patterns alone.

        logit_c(x) = log p(x | c) + log P(c)        p(x | c) = exp(−λ_c · h(x)) / Z_c

    `rp.fit(classifier, raster)` takes the classes from `raster.labels`. The logits carry no
    gradient, as it would miss that of log Z. Other arguments are those of `rp.RPCircuit`.

    Attributes:
        classes: the labels, numbers or names, sorted. This is the order of the logits.
        circuits: each class's `RPCircuit`. They share `.projection` and `.threshold`.
        log_prior: log P(c) of a pattern, `[classes]`: its class's share of the training patterns.
        log_trial_prior: log P(c) of a trial: its class's share of the training trials.

    Example:
        >>> classifier = rp.RPClassifier(10, n_classes=3, n_projections=50, seed=0)
        >>> log_z = rp.normalize(classifier)
        >>> classifier(torch.zeros(4, 10)).shape
        torch.Size([4, 3])
    """

    log_prior: Tensor
    log_trial_prior: Tensor

    def __init__(
        self,
        n_neurons: int,
        n_classes: int,
        n_projections: int = 2000,
        indegree: float = 5,
        threshold: Numbers | None = None,
        weights: str = "normal",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        n_classes = check_count("n_classes", n_classes, minimum=2)
        check_memory(
            n_classes * (10_000 + 100 * check_count("n_projections", n_projections)),
            f"A classifier of {n_classes:,} classes and {n_projections:,} projections",
            "Lower n_classes or n_projections.",
        )
        self._share(
            RPCircuit(n_neurons, n_projections, indegree, threshold, weights, seed), n_classes
        )

    @property
    def projection(self) -> nn.Module:
        """The projection layer that the classes share."""
        return self.circuits[0].projection

    @property
    def threshold(self) -> nn.Module:
        """The threshold layer that the classes share."""
        return self.circuits[0].threshold

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("projection", "threshold"):  # the classes share these layers
            for circuit in self.circuits:
                setattr(circuit, name, value)
        else:
            super().__setattr__(name, value)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Forget the training, the labels and their priors. The wiring stays."""
        for circuit in self.circuits:
            circuit.reset_parameters()
        for prior in (self.log_prior, self.log_trial_prior):
            prior.fill_(-math.log(self.n_classes))
        self.classes, self.unit_ids, self.bin_size = tuple(range(self.n_classes)), None, None
        self.penalties: dict[str, float] = {}

    def forward(self, x: Patterns) -> Tensor:
        """Returns the posterior's logits in nats: `[..., neurons]` → `[..., classes]`."""
        return self.log_prob(x) + self.log_prior

    def log_prob(self, x: Patterns) -> Tensor:
        """Returns log p(x | c) in nats: `[..., neurons]` → `[..., classes]`.

        Raises `RuntimeError` unless every readout was normalized after its last change.
        """
        if is_traced():
            return torch.stack([circuit.log_prob(x) for circuit in self.circuits], dim=-1)
        return self._tensor(self._log_probs(x))

    def trial_logits(self, data: Patterns) -> Tensor:
        """Returns Σ_bins log p(x | c) + log P(c): a trial's evidence, with the prior counted once.

        Args:
            data: patterns `[..., bins, neurons]`, which give `[..., classes]`; or a `Raster` with
                trials, which gives `[trials, classes]` in the order of `np.unique(raster.trials)`.

        Bins count as independent, so where they are correlated the posterior is too confident.
        """
        log_probs = self._log_probs(data)
        if isinstance(data, Raster):
            if data.trials is None:
                raise ValueError(
                    "This raster has no trials. Give it some with Raster(patterns, trials=...), or "
                    "pass raster.patterns to count all of it as one trial."
                )
            trial = np.unique(data.trials, return_inverse=True)[1]
            sums = np.stack([np.bincount(trial, column) for column in log_probs.T], axis=-1)
        elif log_probs.ndim < 2:
            raise ValueError("Expected trials [..., bins, neurons], got a single pattern.")
        else:
            sums = log_probs.sum(-2)
        return self._tensor(sums) + self.log_trial_prior

    def _log_probs(self, x: Patterns) -> np.ndarray:
        log_z = []
        for label, circuit in zip(self.classes, self.circuits, strict=True):
            try:
                log_z.append(contract.log_z(circuit).value)
            except NotNormalizedError as error:
                why = "changed since it was normalized" if error.changed else "is not normalized"
                raise NotNormalizedError(
                    f"The readout of class {label!r} {why}. Call rp.fit(classifier, raster) or "
                    "rp.normalize(classifier) first.",
                    error.changed,
                ) from None
        patterns = patterns_for(self, x)
        energies = self._energies(patterns.detach().reshape(-1, self.n_neurons))
        return (-energies - log_z).reshape(*patterns.shape[:-1], self.n_classes)

    def _energies(self, patterns: Tensor) -> np.ndarray:
        """`[patterns, classes]`. While the classes share their features, those are found once."""
        backends = [select(circuit) for circuit in self.circuits]
        layers = {(circuit.projection, circuit.threshold) for circuit in self.circuits}
        if len(layers) > 1 or any(backend.form is None for backend in backends):
            return np.stack([backend.energies(patterns) for backend in backends], -1)
        readouts, energies = [read_readout(circuit) for circuit in self.circuits], []
        for chunk in patterns.split(64 * max(2, 2**18 // len(readouts[0]))):
            features = backends[0].feature_bits(chunk)
            energies.append(np.stack([bits.times(features, w) for w in readouts], -1)[: len(chunk)])
        return np.concatenate(energies)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.log_prior.dtype).to(self.log_prior.device)

    def _share(self, first: RPCircuit, n_classes: int) -> None:
        self.n_neurons, self.n_classes = first.n_neurons, n_classes
        self.circuits: Any = nn.ModuleList([first])
        for _ in range(n_classes - 1):
            circuit = RPCircuit.from_settings(first.rebuild_settings())
            circuit.projection, circuit.threshold = first.projection, first.threshold
            self.circuits.append(circuit)
        for name in ("log_prior", "log_trial_prior"):
            self.register_buffer(name, torch.full((n_classes,), -math.log(n_classes)))
        self.classes: tuple[int | float | str, ...] = tuple(range(n_classes))
        self.unit_ids: tuple[int | str, ...] | None = None
        self.bin_size: float | None = None
        self.penalties = {}

    def rebuild_settings(self) -> Settings:
        """Returns plain values from which `from_settings` makes a classifier of this shape."""
        return {**self.circuits[0].rebuild_settings(), "n_classes": self.n_classes}

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """Returns a classifier of the shape that `rebuild_settings` described."""
        model = cls.__new__(cls)
        nn.Module.__init__(model)
        cls._share(model, RPCircuit.from_settings(settings), settings["n_classes"])
        return model

    def get_extra_state(self) -> Tensor:
        """The labels as the bytes of a JSON list, so that they travel in `state_dict`."""
        return torch.tensor(
            list(json.dumps(self.classes).encode()), dtype=torch.uint8, device="cpu"
        )

    def set_extra_state(self, state: Tensor) -> None:
        classes = tuple(json.loads(bytes(state.tolist())))
        if len(classes) != self.n_classes:
            raise RuntimeError(f"Expected {self.n_classes} classes, got {len(classes)}.")
        self.classes = classes

    def extra_repr(self) -> str:
        return f"classes={self.classes}"
