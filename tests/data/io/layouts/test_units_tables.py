"""NWB files, and the files of Phy, Klusters and ALF."""

from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rp_torch.data import bin_spikes, load_raster


def test_nwb_as_pynwb_writes_it(tmp_path, spikes):
    pynwb = pytest.importorskip("pynwb")
    nwb = pynwb.NWBFile("a session", "id", datetime(2020, 1, 1, tzinfo=UTC))
    for k, train in enumerate([*spikes.trains, []]):
        nwb.add_unit(spike_times=train, id=10 * k)
    nwb.add_trial_column("side", "where the cue was")
    nwb.add_trial(1.0, 2.0, side="left")
    nwb.add_trial(5.0, 5.5, side="right")
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(nwb)

    raster = load_raster(tmp_path / "a.nwb")
    assert_array_equal(raster, np.pad(spikes.raster, [(0, 0), (0, 1)]))
    assert raster.unit_ids == (0, 10, 20, 30, 40, 50, 60)
    trials = load_raster(tmp_path / "a.nwb", trials="trials", labels="side")
    assert trials.labels.tolist() == ["left"] * 50 + ["right"] * 25
    assert_array_equal(trials[:50], raster[(raster.times > 0.99) & (raster.times < 1.99)])


def test_nwb_time_that_was_not_observed(tmp_path, spikes):
    pynwb = pytest.importorskip("pynwb")
    nwb = pynwb.NWBFile("a session", "id", datetime(2020, 1, 1, tzinfo=UTC))
    for k, train in enumerate(spikes.trains):
        observed = [[0, 100]] if k else [[2, 9], [20, 50]]
        nwb.add_unit(spike_times=train, obs_intervals=np.array(observed, float))
    nwb.add_invalid_time_interval(30.0, 40.0)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(nwb)

    with pytest.warns(UserWarning, match="63% .*intervals='obs_intervals'|invalid_times") as said:
        raster = load_raster(tmp_path / "a.nwb")
    assert len(said) == 2
    whole = bin_spikes(spikes.trains)
    assert_array_equal(raster, whole[(whole.times < 29.99) | (whole.times > 39.99)])
    kept = load_raster(tmp_path / "a.nwb", intervals="obs_intervals")
    assert_array_equal(kept, bin_spikes(spikes.trains, intervals=[[2, 9], [20, 30], [40, 50]]))
    assert len(load_raster(tmp_path / "a.nwb", intervals="obs_intervals", units=[1, 2])) == 4500


def test_one_alf_file_brings_its_partner(tmp_path, spikes):
    np.save(tmp_path / "spikes.times.npy", spikes.times[:, None])
    np.save(tmp_path / "spikes.clusters.npy", spikes.units[:, None])
    for path in (tmp_path, tmp_path / "spikes.times.npy"):
        assert_array_equal(load_raster(path), spikes.raster)


def test_klusters(tmp_path, spikes):
    for shank in (1, 2):
        here = spikes.units // 3 + 1 == shank
        np.savetxt(tmp_path / f"rat.res.{shank}", [5, *spikes.all_samples[here]], "%d")
        np.savetxt(tmp_path / f"rat.clu.{shank}", [4, 1, *spikes.units[here] % 3 + 2], "%d")
    with pytest.raises(ValueError, match="Give sample_rate"):
        load_raster(tmp_path)
    (tmp_path / "rat.xml").write_text("<acquisitionSystem>\n<samplingRate>30000</samplingRate>")
    assert_array_equal(load_raster(tmp_path), spikes.raster)
    assert load_raster(tmp_path / "rat.clu.2").unit_ids == ("2.2", "2.3", "2.4")
    assert load_raster(tmp_path, clusters="mua").unit_ids == ("1.1", "2.1")


@pytest.fixture
def phy(tmp_path, spikes):
    np.save(tmp_path / "spike_times.npy", spikes.all_samples.astype(np.uint64)[:, None])
    np.save(tmp_path / "spike_templates.npy", spikes.units.astype(np.uint32)[:, None])
    (tmp_path / "params.py").write_text("raise SystemExit\nsample_rate = 30000.  # Hz\n")
    return tmp_path


def test_curation_comes_before_the_sorters_labels(phy, spikes):
    with pytest.warns(UserWarning, match="labelled"):
        assert_array_equal(load_raster(phy), spikes.raster)
    (phy / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n1\tmua\n")
    assert load_raster(phy).unit_ids == (0,)
    (phy / "cluster_info.tsv").write_text(
        "id\tKSLabel\tgroup\n0\tgood\t\n1\tmua\tgood\n4\tmua\tmua"
    )
    assert load_raster(phy / "params.py").unit_ids == (1,)
    assert load_raster(phy, clusters=["good", "mua"]).unit_ids == (1, 4)
    with pytest.raises(ValueError, match="1 good, 1 mua"):
        load_raster(phy, clusters="god")


def test_a_missing_sample_rate_is_asked_for(phy, spikes):
    (phy / "params.py").unlink()
    with pytest.raises(ValueError, match="Give sample_rate"):
        load_raster(phy)
    assert_array_equal(load_raster(phy, sample_rate=30_000, clusters="all"), spikes.raster)


@pytest.mark.parametrize("name", ["{session}.{kind}.1", "{session}.1.{kind}", "{session}.{kind}"])
def test_klusters_sessions_with_a_dot_in_their_name(tmp_path, spikes, name):
    for session, rate in (("rat7.101", 30_000), ("rat7.102", 20_000)):
        res, clu = (tmp_path / name.format(session=session, kind=kind) for kind in ("res", "clu"))
        np.savetxt(res, spikes.all_samples * rate // 30_000, "%d")
        np.savetxt(clu, [8, *spikes.units + 2], "%d")
        (tmp_path / f"{session}.xml").write_text(
            f"<acquisitionSystem><samplingRate>{rate}</samplingRate></acquisitionSystem>"
        )
    assert_array_equal(load_raster(res), spikes.raster)
    with pytest.raises(ValueError, match="several sessions"):
        load_raster(tmp_path)
