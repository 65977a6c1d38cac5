"""Exchange models with maxent_toolbox, the MATLAB package of Ori Maoz and Elad Schneidman.

Its models are structs with log p = z − factors · features, so `factors` is our readout with the
same sign, and `z` is −log Z. Features come in our order, except that its k-pairwise model has the
synchrony table first where ours has it last.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import savemat

from rp_torch.backends import select
from rp_torch.contract import read_readout, write_readout
from rp_torch.data.errors import damaged
from rp_torch.data.io.formats.hdf5 import read_hdf5
from rp_torch.data.io.formats.matlab import read_matlab
from rp_torch.data.io.tree import dense, is_cells
from rp_torch.errors import ArgumentError
from rp_torch.kernels.form import Form
from rp_torch.models import (
    Composite,
    EnergyModel,
    HighOrder,
    Independent,
    KPairwise,
    Pairwise,
    RPCircuit,
    Synchrony,
)
from rp_torch.normalization import normalize as normalize_model
from rp_torch.storage import atomically

__all__ = ["load", "save"]

_CLASSICAL = {"indep": Independent, "ising": Pairwise, "ksync": Synchrony, "kising": KPairwise}
_THRESHOLDED = ("rp", "merp", "merpsparse", "highorder")


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    normalize: bool = True,
    seed: int | None = None,
) -> EnergyModel:
    """Returns the model that a .mat file of the toolbox holds, as one of ours on the CPU.

    Args:
        variable: the model's name, where the file holds several.
        normalize: estimate log Z here. The file's `z` is never used: it comes without an error,
            and in a model that was not normalized it is 0 or out of date.
        seed: fixes that estimate.

    Example:
        >>> rp.maxent_toolbox.save(rp.KPairwise(5), "model.mat")
        >>> rp.maxent_toolbox.load("model.mat").n_features
        21
    """
    path = Path(path).expanduser()
    found = dict(_structs(_read(path), ""))
    if variable is None and len(found) == 1:
        (variable,) = found
    if variable not in found:
        raise ArgumentError(
            f"Give variable to choose one of the models in {path}: {', '.join(found)}."
            if found
            else f"{path} holds no maxent_toolbox model. Save one with save('model.mat', 'model').",
            "variable",
        )
    try:
        model = _from_struct(found[variable])
    except KeyError as error:
        raise ValueError(f"The model in {path} lacks the field {error}. Save it again.") from None
    if normalize:
        normalize_model(model, seed=seed)
    return model


def save(model: EnergyModel, path: str | os.PathLike[str]) -> None:
    """Write a .mat file whose variable `model` the toolbox takes, with `z` if it is known.

    Returns nothing. The file appears whole or not at all.
    """
    if not isinstance(select(model).form, Form):
        raise _unsupported(model)
    struct = _to_struct(model, read_readout(model))
    if model.normalizer is not None:
        struct["z"] = -model.normalizer.value
    with atomically(path) as draft, draft.open("wb") as file:
        savemat(file, {"model": struct}, oned_as="row", do_compression=True)


def _read(path: Path) -> object:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        if not h5py.is_hdf5(path):
            return read_matlab(path)
        with h5py.File(path, "r") as file:
            return _in_memory(read_hdf5(file))
    except Exception as error:  # the parsers fail in many ways on a broken file
        raise damaged("MATLAB", error) from error


def _in_memory(node: object) -> object:
    if isinstance(node, dict):
        return {key: _in_memory(child) for key, child in node.items()}
    if is_cells(node):
        return np.vectorize(_in_memory, otypes=[object])(node)
    return dense(node) if hasattr(node, "shape") else node


def _structs(node: object, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The models in a file's tree, under the names by which MATLAB would index them."""
    if isinstance(node, dict) and isinstance(node.get("type"), str) and "ncells" in node:
        yield name, node
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _structs(child, f"{name}.{key}" if name else key)
    elif isinstance(node, np.ndarray) and is_cells(node):
        for index, child in enumerate(node.ravel(order="F"), 1):
            yield from _structs(child, f"{name}{{{index}}}")


def _from_struct(struct: dict[str, Any]) -> EnergyModel:
    kind, n = struct["type"], int(np.ravel(struct["ncells"])[0])
    if kind == "composite":
        with warnings.catch_warnings(action="ignore"):  # one part need not read every neuron
            return Composite(
                *(_from_struct(part) for _, part in _structs(struct["innermodels"], ""))
            )
    if kind not in (*_CLASSICAL, *_THRESHOLDED):
        raise ValueError(
            f"Expected a model of type {', '.join([*_CLASSICAL, 'rp'])}; got {kind!r}."
        )
    factors = np.ravel(struct["factors"]).astype(float)
    if kind in _THRESHOLDED:
        # The toolbox has given its projections three names over its versions, and reads A first.
        name = next((k for k in ("A", "connections", "factorMatrix") if k in struct), "A")
        matrix = dense(struct[name])
        if matrix.shape != (len(factors), n):
            raise ValueError(
                f"Expected projections of shape {(len(factors), n)}, got {matrix.shape}."
            )
        return RPCircuit.from_weights(matrix, np.squeeze(struct["threshold"]), factors)
    model = _CLASSICAL[kind](n)
    if len(factors) != model.n_features or not np.isfinite(factors).all():
        raise ValueError(
            f"Expected {model.n_features} finite factors in a {kind} model of {n} cells, got "
            f"{np.isfinite(factors).sum()} among {len(factors)}. Train or save it again."
        )
    write_readout(model, np.roll(factors, -(n + 1)) if kind == "kising" else factors)
    return model


def _to_struct(model: EnergyModel, readout: np.ndarray) -> dict[str, Any]:
    n = model.n_neurons
    struct: dict[str, Any] = {"ncells": float(n)}  # the toolbox checks each field's class
    if isinstance(model, Composite):
        edges = np.cumsum([part.n_features for part in model.parts])[:-1]
        parts = map(_to_struct, model.parts, np.split(readout, edges))
        return struct | {"type": "composite", "innermodels": np.array(list(parts), dtype=object)}

    if isinstance(model, RPCircuit | HighOrder):
        form = model.compiled_form()
        matrix = form.units.toarray().astype(np.float32)
        struct["threshold"] = form.theta.astype(np.float32)
        if isinstance(model, HighOrder):
            struct |= {"type": "highorder", "factorMatrix": matrix}
        else:
            struct |= {"type": "rp", "A": matrix, "sparse": bool(np.mean(matrix != 0) < 0.4)}
    elif kind := next((k for k, cls in _CLASSICAL.items() if isinstance(model, cls)), None):
        struct["type"] = kind
    else:
        raise _unsupported(model)

    # The relative step sizes that the toolbox's own training expects to find.
    steps = np.full(
        len(readout), {"indep": 1, "ksync": 1, "rp": 0.02}.get(struct["type"], 0.1), float
    )
    if struct["type"] == "kising":
        readout, steps[: n + 1] = np.roll(readout, n + 1), 1
    return struct | {"factors": readout, "step_scaling": steps}


def _unsupported(model: EnergyModel) -> ValueError:
    return ValueError(f"maxent_toolbox has no model like {type(model).__name__}. Use rp.save.")
