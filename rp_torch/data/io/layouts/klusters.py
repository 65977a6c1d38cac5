"""The text files of Klusters and NeuroScope: `name.res.1` and `name.clu.1` for each shank."""

import re
from pathlib import Path

import numpy as np

from rp_torch.data.errors import ReadError
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.layouts.phy import check_same_sorting
from rp_torch.data.io.source import Source
from rp_torch.data.quality import Quality
from rp_torch.data.recording import Spikes
from rp_torch.data.units import natural_key

_RES = re.compile(r"(.+)\.(?:res\.(\d+)|(\d+)\.res)")
_GROUPS = {0: "noise", 1: "mua"}  # by convention; every higher cluster is a single unit


def is_klusters(source: Source) -> bool:
    return bool(_pairs(source))


def _pairs(source: Source) -> list[tuple[Path, Path]]:
    """The pairs of spike times and clusters in a folder, or the pair to which a file belongs."""
    paths = sorted(source.folder.glob("[!.]*.res*"), key=lambda path: natural_key(path.name))
    pairs = [
        (path, path.with_name(".clu".join(path.name.rsplit(".res", 1))))
        for path in paths
        if _RES.fullmatch(path.name)
    ]
    return [
        (res, clu)
        for res, clu in pairs
        if clu.is_file() and source.path in (source.folder, res, clu)
    ]


def read_klusters(source: Source) -> Spikes:
    """The spikes of all clusters, named `shank.cluster`."""
    pairs, options, source.scopes = _pairs(source), source.options, [dict]
    names = [_session_and_shank(res) for res, _ in pairs]
    if len({session for session, _ in names}) > 1:
        raise ReadError("The folder holds several sessions. Give the path of one .res file.")
    rate = options.ticks_per_second or _sample_rate(pairs[0][0].with_name(f"{names[0][0]}.xml"))
    trains, labels = {}, []
    for (res, clu), (_, shank) in zip(pairs, names, strict=True):
        times, clusters = _integers(res), _integers(clu)[1:]  # the first counts the clusters
        check_same_sorting(res, clu, len(times), len(clusters))
        for cluster in np.unique(clusters).tolist():
            trains[f"{shank}.{cluster}"] = times[clusters == cluster]
            labels.append(_GROUPS.get(cluster, "good"))
    spikes = Spikes.from_trains(list(trains.values()), list(trains), rate)
    spikes.quality = Quality("their numbers", labels, is_binding=True)
    spikes.notes.append(f"sampled at {rate:g} Hz")
    return spikes


def _session_and_shank(res: Path) -> tuple[str, str]:
    """A session's name may hold dots. In `rat.626.res`, a `rat.626.xml` shows that it does."""
    session, after, before = _RES.findall(res.name)[0]
    if (
        before
        and res.with_suffix(".xml").is_file()
        and not (res.parent / f"{session}.xml").exists()
    ):
        return res.stem, before
    return session, after or before


def _integers(path: Path) -> np.ndarray:
    try:
        return np.array(decode(path.read_bytes()).split(), dtype=np.int64)
    except (ValueError, OverflowError):
        raise ReadError(f"{path.name} does not hold whole numbers. Save it again.") from None


def _sample_rate(parameters: Path) -> float:
    text = decode(parameters.read_bytes()) if parameters.is_file() else ""
    found = re.search(r"(?s)<acquisitionSystem>.*?<samplingRate>\s*([1-9]\d*\.?\d*)\s*<", text)
    if not found:
        raise ReadError(
            f"There is no samplingRate in {parameters.name}. Give sample_rate in Hz.", "sample_rate"
        )
    return float(found[1])
