import h5py
import numpy as np
import pytest
import torch
import zoo
from scipy.io import loadmat, savemat

import rp_torch as rp

N = 6
X = zoo.every_pattern(N).numpy()
SIZES = {
    "indep": N,
    "ising": N * (N + 1) // 2,
    "ksync": N + 1,
    "kising": (N + 1) * (N + 2) // 2,
    "rp": 9,
}


def toolbox_energy(struct, x):
    """The energy of one pattern, by the toolbox's own indexing of its factors."""
    kind, n = struct["type"], len(x)
    if kind == "composite":
        return sum(toolbox_energy(part, x) for part in struct["innermodels"])
    factors, on = struct["factors"], np.flatnonzero(x)
    if kind in ("rp", "highorder"):
        return factors @ (struct["A" if kind == "rp" else "factorMatrix"] @ x > struct["threshold"])
    if kind == "ksync":
        return factors[len(on)]
    if kind == "kising":
        return factors[len(on)] + toolbox_energy({"type": "ising", "factors": factors[n + 1 :]}, x)
    pairs = [(i + 1) * (2 * n - i) // 2 + j - i - 1 for i in on for j in on if i < j]
    return factors[on].sum() + (factors[pairs].sum() if kind == "ising" else 0)


def toolbox_model(kind):
    rng = np.random.default_rng(0)
    struct = {"type": kind, "ncells": float(N), "factors": rng.normal(size=SIZES[kind]), "z": 0.0}
    if kind == "rp":
        struct |= {"A": rng.normal(1, 1, (9, N)).astype("f4"), "threshold": np.full(9, 0.5, "f4")}
    return struct


def assert_same(model, struct):
    energies = np.array([toolbox_energy(struct, x) for x in X])
    assert np.allclose(model.log_prob(X), -energies - np.logaddexp.reduce(-energies), atol=1e-5)


@pytest.mark.parametrize("kind", SIZES)
def test_import(kind, tmp_path):
    savemat(tmp_path / "m.mat", {"fitted": toolbox_model(kind), "spikes": X})
    assert_same(rp.maxent_toolbox.load(tmp_path / "m.mat"), toolbox_model(kind))


def test_import_from_version_7_3_with_the_older_field_names(tmp_path):
    struct = toolbox_model("rp")
    older = {**struct, "type": [ord(c) for c in "merpsparse"], "connections": struct["A"]}
    del older["A"]
    with h5py.File(tmp_path / "m.mat", "w", userblock_size=512) as file:
        group = file.create_group("model")
        group.attrs["MATLAB_class"] = np.bytes_("struct")
        for name, value in older.items():
            group[name] = np.atleast_2d(value).T.astype("u2" if name == "type" else "f8")
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "type" else "double")
    assert_same(rp.maxent_toolbox.load(tmp_path / "m.mat"), struct)


@pytest.mark.parametrize(
    "name", ["independent", "pairwise", "kpairwise", "synchrony", "rp", "high_order", "sum"]
)
def test_export(name, tmp_path):
    model = (
        rp.Composite(zoo.make("rp", N), zoo.make("kpairwise", N))
        if name == "sum"
        else zoo.make(name, N)
    )
    rp.normalize(model)
    rp.maxent_toolbox.save(model, tmp_path / "m.mat")
    struct = loadmat(tmp_path / "m.mat", simplify_cells=True)["model"]
    assert np.allclose(
        [struct["z"] - toolbox_energy(struct, x) for x in X], model.log_prob(X), atol=1e-5
    )
    assert torch.equal(rp.maxent_toolbox.load(tmp_path / "m.mat").log_prob(X), model.log_prob(X))


def test_exported_fields_have_the_classes_and_shapes_that_the_toolbox_checks(tmp_path):
    rp.maxent_toolbox.save(zoo.make("rp", N), tmp_path / "m.mat")
    struct = loadmat(tmp_path / "m.mat", mat_dtype=True)["model"][0, 0]
    found = {
        name: (struct[name].dtype, struct[name].shape)
        for name in ("ncells", "factors", "A", "threshold")
    }
    assert found == {
        "ncells": ("f8", (1, 1)),
        "factors": ("f8", (1, 60)),
        "A": ("f4", (60, N)),
        "threshold": ("f4", (1, 60)),
    }
    assert "z" not in struct.dtype.names


def test_refusals(tmp_path):
    path = tmp_path / "m.mat"
    savemat(path, {"a": toolbox_model("indep"), "b": toolbox_model("ksync") | {"ncells": 3.0}})
    assert isinstance(rp.maxent_toolbox.load(path, variable="a"), rp.Independent)
    with pytest.raises(ValueError, match=r"variable.*a, b"):
        rp.maxent_toolbox.load(path)
    with pytest.raises(ValueError, match="Expected 4 finite factors"):
        rp.maxent_toolbox.load(path, variable="b")
    for name in ("parity", "own_energy"):
        with pytest.raises(ValueError, match="has no model like"):
            rp.maxent_toolbox.save(zoo.make(name), path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        rp.maxent_toolbox.load(path)
