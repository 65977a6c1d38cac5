import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import zoo

import rp_torch as rp

X = zoo.every_pattern(zoo.N)
STORED = Path(__file__).parent / "stored"


@pytest.fixture
def path(tmp_path):
    model = zoo.make("rp")
    rp.normalize(model)
    rp.save(model, tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", zoo.STORABLE)
def test_a_model_comes_back_whole(name, dtype, tmp_path):
    model = zoo.make(name).to(dtype)
    model.unit_ids, model.bin_size = (*range(9), "=A1 µ"), 0.025
    rp.normalize(model, "ais", seed=0, n_chains=64, tolerance=1)
    rp.save(model, tmp_path / "new folder" / "model.pt")
    again = rp.load(tmp_path / "new folder" / "model.pt")
    assert type(again) is type(model)
    assert (again.unit_ids, again.bin_size) == (model.unit_ids, model.bin_size)
    assert again.normalizer == model.normalizer
    assert torch.equal(again.log_prob(X), model.log_prob(X))


def test_unit_ids_given_as_numpy_integers_stay_integers(tmp_path):
    model = rp.Independent(3)
    model.unit_ids = tuple(np.array([4, 8, 15]))
    rp.save(model, tmp_path / "model.pt")
    assert rp.load(tmp_path / "model.pt").unit_ids == (4, 8, 15)


@pytest.mark.parametrize("changes", [False, True])
def test_a_hook_that_changes_the_energy_is_not_lost_in_silence(changes, path):
    def hooked():
        model = zoo.make("rp")
        model.register_forward_hook(lambda module, args, energy: energy * (1 + changes))
        return model

    model = hooked()
    rp.normalize(model)
    rp.save(model, path)
    assert torch.equal(rp.load(path, into=hooked()).log_prob(X), model.log_prob(X))
    if changes:
        with pytest.raises(ValueError, match=r"altered rp\.RPCircuit.*into="):
            rp.load(path)
        assert rp.load(path, into=zoo.make("rp")).normalizer is None
    else:
        assert torch.allclose(rp.load(path).log_prob(X), model.log_prob(X), atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_record_of_a_search_is_stored(tmp_path):
    model = rp.autofit(np.eye(5), seed=0, progress=False)
    rp.save(model, tmp_path / "model.pt")
    assert rp.load(tmp_path / "model.pt").search.to_dict() == model.search.to_dict()


def test_a_stale_normalizer_is_not_stored(path):
    model = rp.load(path)
    model.readout.weight.data += 1
    rp.save(model, path)
    assert rp.load(path).normalizer is None


def test_a_class_of_ones_own_is_loaded_into_an_instance(tmp_path):
    model, path = zoo.make("own_features"), tmp_path / "model.pt"
    rp.normalize(model)
    rp.save(model, path)
    assert torch.equal(rp.load(path, into=zoo.Ring(zoo.N)).log_prob(X), model.log_prob(X))
    with pytest.raises(ValueError, match=r"zoo\.Ring.*into="):
        rp.load(path)
    with pytest.raises(ValueError, match="does not fit"):
        rp.load(path, into=zoo.Ring(4))


def test_a_file_is_not_loaded_into_another_class_of_the_same_shape(tmp_path):
    rp.save(rp.HighOrder(zoo.N, 9, 3), tmp_path / "model.pt")
    with pytest.raises(ValueError, match="holds a HighOrder"):
        rp.load(tmp_path / "model.pt", into=rp.Parity(zoo.N, 9, 3))


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    def fail(content, file):
        file.write(b"half")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="No space"):
        rp.save(rp.Pairwise(3), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_damage_is_reported_and_never_misread(path):
    whole, expected = path.read_bytes(), rp.load(path).log_prob(X)
    for size in (0, 10, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            rp.load(path)
    refused = 0
    for at in range(0, len(whole), 37):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            model = rp.load(path)
        except ValueError:
            refused += 1
        else:  # the byte was padding
            assert torch.equal(model.log_prob(X), expected)
    assert refused > 50


def test_other_files_are_named(path):
    content = torch.load(path, weights_only=True)
    torch.save(content | {"version": 99}, path)
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        rp.load(path)
    content["state"]["projection.inputs"][0] = 10**6
    torch.save(content, path)
    with pytest.raises(ValueError, match="damaged"):
        rp.load(path)
    torch.save({"weight": torch.ones(3)}, path)
    with pytest.raises(ValueError, match="not a model file"):
        rp.load(path)
    with pytest.raises(FileNotFoundError, match=r"model\.pt inside"):
        rp.load(path.parent)


def test_loading_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"format": "rp-torch model", "state": MakesAFolder()}, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="not run"):
        rp.load(tmp_path / "model.pt")
    assert not (tmp_path / "made").exists()


def test_files_of_format_1_still_open(tmp_path):
    """Made from synthetic data by the first release. Never regenerate them."""
    with zipfile.ZipFile(STORED / "models-1.zip") as archive:
        archive.extractall(tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    names = [name for name in expected if name != "patterns"]
    assert len(names) == 12
    for name in names:
        model = rp.load(tmp_path / f"{name}.pt")
        assert type(model).__name__ == name
        assert (model.unit_ids, model.bin_size) == (tuple("abcdefgh"), 0.02)
        assert np.allclose(model.log_prob(expected["patterns"]), expected[name], atol=1e-4)
