"""suite2p, and NWB series of ROIs."""

import pickle

import numpy as np
import pytest
from lab import (
    activity,
    add_imaging,
    assert_holds,
    cell_array,
    new_nwb,
    save_nwb,
    suite2p_plane,
)
from numpy.testing import assert_allclose
from scipy.io import savemat

import rp_torch as rp
from rp_torch.data.errors import ReadError

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")


@pytest.fixture
def plane(tmp_path):
    folder = tmp_path / "suite2p" / "plane0"
    return folder, *suite2p_plane(folder)


@pytest.mark.parametrize("part", ["", "spks.npy", "iscell.npy", "ops.npy", "..", "../.."])
def test_suite2p_gives_the_cells_at_their_frame_rate(plane, part):
    folder, active, is_cell = plane
    with pytest.raises(ValueError, match="threshold"):
        rp.load_raster(folder / part)
    raster = rp.load_raster(folder / part, threshold=1.0)
    assert_holds(raster, active[:, is_cell], np.flatnonzero(is_cell))
    assert raster.bin_size == 0.1


def test_suite2p_options(plane):
    folder, active, is_cell = plane
    assert_holds(rp.load_raster(folder, threshold=1.0, clusters="all"), active)
    assert_holds(rp.load_raster(folder, threshold=1.0, units=[0, 1]), active[:, :2])
    bright = np.load(folder / "F.npy").T[:, is_cell] > 330
    assert_holds(rp.load_raster(folder, variable="F", threshold=330), bright)
    assert_holds(rp.load_raster(folder / "F.npy", threshold=330), bright)


def test_several_planes_are_named_unless_they_were_combined(plane):
    root = plane[0].parent
    suite2p_plane(root / "plane1")
    with pytest.raises(ValueError, match="plane0, plane1"):
        rp.load_raster(root, threshold=1.0)
    suite2p_plane(root / "combined")
    assert "from combined" in rp.load_raster(root, threshold=1.0).origin


def test_the_frame_rate_is_read_without_unpickling(plane, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(plane[0] / "ops.npy", {"first": Trap(), "fs": 25})
    assert rp.load_raster(plane[0], threshold=1.0).bin_size == 0.04
    (tmp_path / "block.nex").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="pickled"):
        rp.load_raster(tmp_path / "block.nex")
    assert not (tmp_path / "sprung").exists()


def test_fall_with_more_rois_than_frames(plane, tmp_path):
    folder, active, is_cell = plane
    variables = {name: np.load(folder / f"{name}.npy")[:, :10] for name in ("F", "spks", "iscell")}
    savemat(tmp_path / "Fall.mat", variables | {"ops": {"fs": 30, "meanImg": np.eye(64)}})
    raster = rp.load_raster(tmp_path / "Fall.mat", threshold=1.0)
    assert_holds(raster, active[:10, is_cell])
    assert raster.bin_size == pytest.approx(1 / 30)


@pytest.mark.parametrize(
    "timing", [{"rate": 10.0, "starting_time": 100.0}, {"timestamps": 100 + np.arange(400) / 10}]
)
def test_nwb_series_keep_their_clock_scale_and_cells(tmp_path, timing):
    active, nwb = activity(), new_nwb()
    name = add_imaging(nwb, "deconvolved", 25 * active + 5, conversion=0.1, **timing)
    rois = nwb.processing["ophys"]["ImageSegmentation"]["cells"]
    rois.add_column("iscell", "as suite2p exports it", np.c_[[1, 1, 0, 1, 1], np.full(5, 0.5)])
    path = save_nwb(nwb, tmp_path)
    for variable in (None, name, "deconvolved"):
        raster = rp.load_raster(path, variable=variable, threshold=1.0)
        assert_holds(raster, active[:, [0, 1, 3, 4]], [0, 1, 3, 4])
        assert raster.bin_size == pytest.approx(0.1)
        assert_allclose(raster.times, 100 + 0.1 * np.arange(400))


def test_assemblies_are_not_spike_times(tmp_path):
    rng = np.random.default_rng(0)
    active = activity(900, 60, rate=0.05)
    members = [np.sort(rng.choice(60, n, replace=False)) + 1.0 for n in rng.integers(10, 25, 8)]
    spikes = active.T * rng.uniform(0.2, 1, (60, 900))
    savemat(tmp_path / "a.mat", {"spikes": spikes, "assemblies": cell_array(members), "fs": 30.0})
    with pytest.raises(ReadError, match="variable") as error:
        rp.load_raster(tmp_path / "a.mat")
    assert {"variable": "spikes"} in [choice.options for choice in error.value.alternatives]
    assert_holds(rp.load_raster(tmp_path / "a.mat", threshold=0.1), active)
