"""neo and pynapple objects, and the files that are handed to neo."""

import struct

import neo
import numpy as np
import pynapple as nap
import pytest
import quantities as pq
from lab import (
    BIN,
    activity,
    assert_holds,
    spike_list,
    trains,
)
from neo.rawio import neuroexplorerrawio, plexonrawio

import rp_torch as rp

pytestmark = pytest.mark.filterwarnings("error::rp_torch.errors.ResultWarning")

FIRST, SECOND = activity(100, 3, seed=0), activity(100, 3, seed=1)


def block(*segments):
    """Segments of 2 s, each given as the names of its units and their patterns."""
    result = neo.Block()
    for names, patterns in segments:
        result.segments.append(segment := neo.Segment())
        for name, times in zip(names, trains(patterns), strict=True):
            train = neo.SpikeTrain(
                times * 1e3, units="ms", t_stop=BIN * 1e3 * len(patterns), name=name
            )
            segment.spiketrains.append(train)
    return result


def test_segments_are_matched_by_name_and_keep_their_own_length():
    raster = rp.load_raster(block(("abc", FIRST), ("cab", SECOND[:60, [2, 0, 1]])))
    assert_holds(raster, np.vstack([FIRST, SECOND[:60]]), "abc")
    with pytest.warns(UserWarning, match=r"\['b', 'd'\] are not in every segment"):
        raster = rp.load_raster(block(("abc", FIRST), ("acd", SECOND)))
    assert_holds(raster, np.vstack([FIRST[:, ::2], SECOND[:, :2]]), "ac")
    with pytest.warns(UserWarning, match="matched by position"):
        rp.load_raster(block(("abc", FIRST), ("def", SECOND)))


def test_the_stated_span_counts():
    each, padded = trains(activity(), start=3.0), np.pad(activity(), [(100, 100), (0, 0)])
    spikes = [neo.SpikeTrain(1000 * t, units="ms", t_start=1000, t_stop=13_000) for t in each]
    group = nap.TsGroup(dict(enumerate(map(nap.Ts, each))), time_support=nap.IntervalSet(1, 13))
    for source in (spikes, group, dict(group)):
        raster = rp.load_raster(source)
        assert_holds(raster, padded)
        assert raster.times[0] == pytest.approx(1.0)
        assert_holds(rp.load_raster(source, start=3, stop=11), activity())


def test_a_span_that_ends_at_the_last_spike_keeps_it():
    each = trains(activity())
    assert_holds(
        rp.bin_spikes([neo.SpikeTrain(t, units="s", t_stop=t[-1]) for t in each]), activity()
    )
    assert_holds(rp.bin_spikes(dict(enumerate(map(nap.Ts, each)))), activity())


def test_units_that_were_observed_for_different_times():
    spikes = [neo.SpikeTrain([0.5, 1.5], units="s", t_stop=stop) for stop in (2, 8)]
    with pytest.warns(UserWarning, match="75% of the bins some unit was not observed"):
        assert len(rp.bin_spikes(spikes)) == 400


def test_units_picked_from_a_group_keep_its_gaps():
    units = dict(enumerate(map(nap.Ts, trains(activity()))))
    group = nap.TsGroup(units).restrict(nap.IntervalSet([0, 6], [2, 8]))
    assert_holds(
        rp.bin_spikes({k: group[k] for k in range(3)}), activity()[np.r_[:100, 300:400], :3]
    )


@pytest.mark.parametrize("name", ["a.nix", "a.mat"])
def test_files_that_neo_writes(tmp_path, name):
    written, path = block(("abc", FIRST), ("abc", SECOND)), str(tmp_path / name)
    if name == "a.mat":
        neo.io.NeoMatlabIO(path).write_block(written)
    else:
        pytest.importorskip("nixio")
        with neo.io.NixIO(path, mode="ow") as file:
            file.write_block(written)
    assert_holds(rp.load_raster(path), np.vstack([FIRST, SECOND]), "abc")


def record(fields, size=0, **values):
    header = np.zeros((), fields)
    for name, value in values.items():
        header[name] = value
    return header.tobytes().ljust(size, b"\0")


def test_neuroexplorer(tmp_path):
    ticks = [np.int32(times * 40_000) for times in trains(FIRST)]
    fields = neuroexplorerrawio
    data = record(fields.GlobalHeader, 544, signature=b"NEX1", freq=4e4, tend=80_000, nvar=3)
    for k, own in enumerate(ticks):
        offset = 544 + 3 * 208 + 4 * sum(map(len, ticks[:k]))
        data += record(fields.EntityHeader, 208, name=f"sig{k}", offset=offset, n=len(own))
    (tmp_path / "a.nex").write_bytes(data + np.concatenate(ticks).tobytes())
    assert_holds(rp.load_raster(tmp_path / "a.nex"), FIRST, ["sig0", "sig1", "sig2"])


def test_plexon(tmp_path):
    settings = {"Version": 102, "ADFrequency": 40_000, "Year": 2020, "Month": 1, "Day": 1}
    data = record(plexonrawio.GlobalHeader, MagicNumber=0x58454C50, NumDSPChannels=1, **settings)
    data += record(plexonrawio.DspChannelHeader, Name=b"sig001", Channel=1, Gain=1)
    for time, neuron in zip(*spike_list(FIRST), strict=True):
        data += struct.pack("<HHI4H", 1, 0, round(time * 40_000), 1, [1, 2, 0][neuron], 0, 0)
    (tmp_path / "a.plx").write_bytes(data)
    assert_holds(rp.load_raster(tmp_path / "a.plx"), FIRST[:, :2], ["ch1#1", "ch1#2"])


def test_blackrock(tmp_path):
    sizes = struct.pack(
        "<2BH4I8H", 2, 3, 1, 336 + 96, 104, 30_000, 30_000, 2020, 1, 3, 1, 0, 0, 0, 0
    )
    data = (b"NEURALEV" + sizes).ljust(332, b"\0") + struct.pack("<I", 3)
    data += struct.pack("<8sH2B2H2h2BH8x", b"NEUEVWAV", 1, 1, 1, 250, 0, 0, -50, 2, 2, 48)
    data += struct.pack("<8sH22s8sH22x", b"NEUEVLBL", 1, b"chan1", b"NEUEVFLT", 1)
    for time, neuron in zip(*spike_list(FIRST), strict=True):
        data += struct.pack("<IHB97x", round(time * 30_000), 1, [1, 2, 255][neuron])
    (tmp_path / "a.nev").write_bytes(data)
    raster = rp.load_raster(tmp_path / "a.nev", start=0)
    assert_holds(raster, FIRST[:, :2], ["ch1#1", "ch1#2"])


def test_epochs_are_trials(tmp_path):
    recording = block(("abc", FIRST))
    epoch = neo.Epoch([200, 1000] * pq.ms, [0.4, 0.2] * pq.s, labels=["L", "R"], name="cues")
    recording.segments[0].epochs.append(epoch)
    expected = FIRST[np.r_[10:30, 50:60]]
    assert_holds(rp.bin_spikes(recording, trials=epoch), expected)
    with neo.NixIO(str(tmp_path / "a.nix"), mode="ow") as file:
        file.write_block(recording)
    for source in (recording, tmp_path / "a.nix"):
        raster = rp.load_raster(source, trials="cues", labels="labels")
        assert_holds(raster, expected)
        assert "".join(raster.labels) == "L" * 20 + "R" * 10
    for events in (epoch, "cues"):
        raster = rp.load_raster(recording, events=events, event_window=[0, 0.2])
        assert_holds(raster, FIRST[np.r_[10:20, 50:60]])


def test_quantities_keep_their_units():
    named = {name: 1000 * times * pq.ms for name, times in zip("abc", trains(FIRST), strict=True)}
    assert_holds(rp.load_raster(named, bin_size=20 * pq.ms, stop=1000 * pq.ms), FIRST[:50])
    raster = rp.bin_spikes(named, events=[1 * pq.s], event_window=(-100 * pq.ms, 0.2 * pq.s))
    assert_holds(raster, FIRST[45:60])
    ramp = neo.AnalogSignal(np.arange(201) / 100, units="mV", sampling_rate=0.1 * pq.kHz)
    pair = (ramp.times.rescale("ms"), ramp.magnitude.ravel())
    raster = rp.bin_spikes(named).with_covariates(signal=ramp, pair=pair)
    for values in raster.covariates.values():
        np.testing.assert_allclose(values, raster.times + BIN / 2, atol=1e-6)
