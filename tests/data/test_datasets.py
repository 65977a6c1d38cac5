import hashlib
import inspect
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pooch
import pytest
from hydra.utils import instantiate
from numpy.testing import assert_array_equal
from omegaconf import OmegaConf
from scipy.io import loadmat, savemat

from rp_torch.data import datasets, load_dataset, load_raster

CONF = Path(__file__).parents[2] / "conf" / "dataset"


@pytest.mark.parametrize(
    ("name", "shape", "ones"),
    [
        ("visual_50.mat", (360_000, 50), 1_512_947),
        ("bint_fishmovie32_100.mat", (283_041, 160), 1_622_436),
        ("data_mouse_hippocampus.mat", (70_338, 1_485), 1_932_417),
        ("example15.mat", (40_000, 15), 68_530),
        ("example15_spatiotemporal.mat", (40_000, 15), 76_432),
        ("ex1_spikecounts.mat", (84_000, 61), 50_353),
        ("all_unit.mat", (49_874, 16), 27_053),
        ("songbird_spikes.txt", (1_110, 74), 3_336),
        ("sub-4_ses-4_ecephys+image.nwb", (141_054, 35), 206_617),
        ("phy", (5_993, 140), 135_837),
    ],
)
def test_public_recordings(recordings, name, shape, ones):
    raster = load_raster(recordings / name, sample_rate=30_000 if name == "phy" else None)
    assert raster.patterns.shape == shape
    assert raster.patterns.count_nonzero() == ones


@pytest.fixture
def server(tmp_path, monkeypatch, matrix):
    """The files that a stand-in for the download serves, with one data set registered."""
    savemat(tmp_path / "original.mat", {"x": matrix})
    served = {"mock://host/toy.mat": (tmp_path / "original.mat").read_bytes()}

    def download(url, target, _):
        if url not in served:
            raise ConnectionError
        Path(target).write_bytes(served[url])

    digest = hashlib.sha256(served["mock://host/toy.mat"]).hexdigest()
    monkeypatch.setattr(datasets, "HOST", "mock://host")
    monkeypatch.setattr(datasets, "DATASETS", {"toy": datasets.Dataset("toy.mat", digest, 0.02)})
    monkeypatch.setattr(datasets, "PAUSES", (0, 0))
    monkeypatch.setattr(pooch.core, "choose_downloader", lambda *_, **__: download)
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setenv("RP_TORCH_DATA", str(tmp_path))
    return served


def test_a_download_is_kept_in_the_cache(server, matrix):
    assert_array_equal(load_dataset("toy"), matrix)
    server.clear()
    assert load_dataset("toy").bin_size == 0.02


def test_failed_downloads_say_what_to_do(server, tmp_path, matrix):
    server["mock://host/toy.mat"] = b"something else"
    with pytest.raises(ValueError, match="checksum"):
        load_dataset("toy")
    server.clear()
    with pytest.raises(FileNotFoundError, match="RP_TORCH_DATA"):
        load_dataset("toy")
    (tmp_path / "original.mat").rename(tmp_path / "toy.mat")
    assert_array_equal(load_dataset("toy"), matrix)


@pytest.mark.parametrize(("fault", "tries"), [(503, 3), ("cut short", 3), (404, 1)])
def test_a_download_is_tried_again_after_a_passing_fault(
    fault, tries, tmp_path, monkeypatch, matrix
):
    savemat(tmp_path / "original.mat", {"x": matrix})
    content, requests = (tmp_path / "original.mat").read_bytes(), []

    class Flaky(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            failing = len(requests) < 3
            if failing and fault != "cut short":
                self.send_error(fault)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if failing else content)

    toy = datasets.Dataset("toy.mat", hashlib.sha256(content).hexdigest(), 0.02)
    with HTTPServer(("127.0.0.1", 0), Flaky) as server:
        monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "DATASETS", {"toy": toy})
        monkeypatch.setattr(datasets, "PAUSES", (0, 0, 0))
        monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            if fault == 404:
                with pytest.raises(FileNotFoundError, match="RP_TORCH_DATA"):
                    load_dataset("toy")
            else:
                assert_array_equal(load_dataset("toy"), matrix)
        finally:
            server.shutdown()
    assert len(requests) == tries


@pytest.mark.slow
def test_named_data_sets_have_their_covariates(recordings):
    raster = load_dataset("head_direction")
    stamps, angles = loadmat(recordings / "dataHD.mat")["angRun"].T
    assert raster.patterns.shape == (212_078, 19)
    assert raster.patterns.count_nonzero() == 160_701
    assert_array_equal(raster.counts, loadmat(recordings / "dataHD.mat")["Qrun"])
    assert_array_equal(raster.covariates["angle"], angles)
    assert np.abs(raster.times - stamps).max() < 0.04
    assert raster.runs[-1] == np.count_nonzero(np.diff(stamps) > 0.1)
    assert_array_equal(load_dataset("retina").covariates["frame"], np.tile(np.arange(953), 297))


def test_the_file_config_has_every_option(tmp_path):
    config = OmegaConf.load(CONF / "file.yaml")
    _, *options = inspect.signature(load_raster).parameters.values()
    assert {o.name: config[o.name] for o in options} == {o.name: o.default for o in options}
    (tmp_path / "a.csv").write_text("1,0.01\n2,0.05\n1,0.11\n")
    raster = instantiate(config, path=str(tmp_path / "a.csv"), intervals=[[0, 0.06]], units=[2])
    assert raster.patterns.tolist() == [[0], [0], [1]]


def test_some_units_of_a_named_data_set(server, matrix):
    config = OmegaConf.load(CONF / "retina.yaml")
    OmegaConf.set_struct(config, True)
    config.name, config.units = "toy", [4, 1]
    raster = instantiate(config)
    assert raster.unit_ids == (4, 1)
    assert_array_equal(raster, matrix[:, [4, 1]])
