"""The one place that decides which backend serves a model."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from rp_torch.backends.base import Backend
from rp_torch.backends.chains import Chains
from rp_torch.backends.mixtures import MixtureBackend
from rp_torch.backends.sigmoids import SigmoidBackend
from rp_torch.backends.thresholds import ThresholdBackend
from rp_torch.checks import warn
from rp_torch.contract import CompiledForm, Components, Energy, Sigmoids, evaluating, like
from rp_torch.contract.probing import (
    QUICK,
    acting_hooks,
    agree,
    forward_energies,
    is_as_declared,
    probes,
    with_random_readout,
)
from rp_torch.contract.structure import Fingerprint, is_stock, is_traced
from rp_torch.kernels.form import Form


class _Checked(NamedTuple):
    """A model's form if it passed the checks, and the state of the model when it was checked."""

    form: CompiledForm | None
    stock: bool
    hooks_act: bool
    structure: Hashable
    contents: Hashable


_CHECKED: WeakKeyDictionary[Energy, _Checked] = WeakKeyDictionary()
_KERNELS = ContextVar("kernels", default=True)


def select(
    model: Energy, *, host: bool = False, probe: bool = True, fingerprint: Fingerprint | None = None
) -> Backend:
    """The backend for the model as it is now, valid while only the readout's values change.

    A declared form is used if nothing was swapped or overridden, every hook only looks, and it
    agrees with `forward` on the probes. The compiled engine runs it on the CPU, and the tensor
    engine on other devices. Without such a form, the forward engine is used.

    Args:
        host: use the kernels for a model on an accelerator too.
        probe: try the probes again on a user's model, whose `forward` may read anything.
        fingerprint: the model's, if the caller has just taken it.
    """
    if type(model).compiled_form is Energy.compiled_form or is_traced():
        return Backend(model)
    reference = like(model)
    if reference.is_meta:
        return Backend(model)
    code, _, wiring = fingerprint or Fingerprint.of(model)
    now = code, (wiring, reference.device, reference.dtype)
    last = _CHECKED.get(model)
    unchanged = last is not None and last.structure == code and (last.stock or not probe)
    hooks_act = last.hooks_act if last and unchanged else bool(acting_hooks(model))
    if (
        last is None
        or last[2:] != (hooks_act, *now)
        or (probe and not last.stock and last.form and not _agrees(model, last.form, QUICK))
    ):
        # A built-in model needs no new check when only the values in its tensors have changed.
        proven = bool(last and last.stock and last.structure == code and last.form is not None)
        form = None if hooks_act else _declared(model, proven)
        last = _CHECKED[model] = _Checked(form, is_stock(model), hooks_act, *now)
    compiled = _KERNELS.get() and (host or reference.device.type == "cpu")
    return Backend(model) if last.form is None else _backend(model, last.form, compiled)


def start_chains(
    model: Energy,
    patterns: Tensor,
    rng: np.random.Generator,
    *,
    metropolis: bool = False,
    host: bool = False,
) -> Chains:
    """Chains from `patterns [64 * blocks, neurons]` that follow the model through any change."""
    follow = partial(select, model, host=host, probe=False)
    return Chains(select(model, host=host), patterns, rng, metropolis, follow)


def serving(model: Energy) -> str:
    """Returns what computes `model` as it is now: `"compiled"` kernels, or `"torch"`.

    `"torch"` covers two engines. A model with a valid compiled form that is on an accelerator, or
    within `use_torch`, has the tensor engine. Any other has the far slower forward engine.

    Example:
        >>> circuit = rp.RPCircuit(10, 50, seed=0)
        >>> rp.backends.serving(circuit)
        'compiled'
        >>> hook = circuit.register_forward_hook(lambda module, args, energy: 2 * energy)
        >>> rp.backends.serving(circuit)
        'torch'
    """
    return select(model).name


@contextmanager
def use_torch() -> Iterator[None]:
    """Returns a context in which the tensor engine replaces the compiled one, to compare them."""
    token = _KERNELS.set(False)
    try:
        yield
    finally:
        _KERNELS.reset(token)


def _backend(model: Energy, form: CompiledForm, compiled: bool) -> Backend:
    if isinstance(form, Form):
        return ThresholdBackend(model, form, compiled)
    if isinstance(form, Sigmoids):
        return SigmoidBackend(model, form, compiled)
    if isinstance(form, Components):
        return MixtureBackend(model, form, compiled)
    raise ValueError(
        f"Expected {type(model).__name__}.compiled_form to return a form from rp.contract, such as "
        f"rp.contract.thresholds(weights, theta); got {type(form).__name__}."
    )


def _declared(model: Energy, proven: bool) -> CompiledForm | None:
    if not is_as_declared(model, "compiled_form"):
        return None
    with torch.inference_mode(False), torch.no_grad(), evaluating(model):
        form = model.compiled_form()
    if form is None or proven or _agrees(with_random_readout(model), form, 64):
        return form
    warn(
        f"The compiled form of {type(model).__name__} does not agree with its forward, so the much "
        "slower forward engine is used. Check compiled_form against features, ties included."
    )
    return None


def _agrees(model: Energy, form: CompiledForm, n_probes: int) -> bool:
    patterns = probes(model.n_neurons, n_probes)
    declared = _backend(model, form, compiled=True).energies(patterns)
    return agree(declared, forward_energies(model, patterns), like(model).dtype)
