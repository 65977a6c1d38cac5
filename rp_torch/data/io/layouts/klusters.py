"""The text files of Klusters and NeuroScope: `name.res.1` and `name.clu.1` for each shank."""

import re
from pathlib import Path

import numpy as np

from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.options import Options
from rp_torch.data.recording import Spikes
from rp_torch.data.units import natural_key

_RES = re.compile(r"(.+?)\.(?:res\.(\d+)|(\d+)\.res)")
_GROUPS = {0: "noise", 1: "mua"}  # by convention; every higher cluster is a single unit


def klusters_files(folder: Path) -> list[tuple[Path, Path]]:
    """The pairs of spike times and clusters in a folder."""
    paths = sorted(folder.glob("*.res*"), key=lambda path: natural_key(path.name))
    pairs = [
        (path, path.with_name(".clu".join(path.name.rsplit(".res", 1))))
        for path in paths
        if _RES.fullmatch(path.name)
    ]
    return [(res, clu) for res, clu in pairs if clu.is_file()]


def read_klusters(pairs: list[tuple[Path, Path]], options: Options) -> Spikes:
    """The clusters that `options.clusters` asks for, named `shank.cluster`."""
    names = [_RES.findall(res.name)[0] for res, _ in pairs]
    if len({session for session, *_ in names}) > 1:
        raise ValueError("The folder holds several sessions. Give the path of one .res file.")
    rate = options.ticks_per_second or _sample_rate(pairs[0][0].with_name(f"{names[0][0]}.xml"))
    wanted, trains = options.cluster_groups, {}
    for (res, clu), (_, *shank) in zip(pairs, names, strict=True):
        times, clusters = _integers(res), _integers(clu)[1:]  # the first counts the clusters
        if len(times) != len(clusters):
            raise ValueError(
                f"{res.name} has {len(times):,} spikes but {clu.name} has {len(clusters):,}. "
                "Take both from the same sorting."
            )
        for cluster in np.unique(clusters).tolist():
            if "all" in wanted or _GROUPS.get(cluster, "good") in wanted:
                trains[f"{''.join(shank)}.{cluster}"] = times[clusters == cluster]
    if not trains:
        raise ValueError(f"No cluster is {' or '.join(wanted)}. Set clusters to 'mua' or 'all'.")
    notes = [f"{' or '.join(wanted)} clusters", f"sampled at {rate:g} Hz"]
    return Spikes.from_trains(
        list(trains.values()), unit_ids=list(trains), ticks_per_second=rate, notes=notes
    )


def _integers(path: Path) -> np.ndarray:
    try:
        return np.array(read_text(path).split(), dtype=np.int64)
    except (ValueError, OverflowError):
        raise ValueError(f"{path.name} does not hold whole numbers. Save it again.") from None


def _sample_rate(parameters: Path) -> float:
    text = read_text(parameters) if parameters.is_file() else ""
    found = re.search(r"(?s)<acquisitionSystem>.*?<samplingRate>\s*([1-9]\d*\.?\d*)\s*<", text)
    if not found:
        raise ValueError(f"There is no samplingRate in {parameters.name}. Give sample_rate in Hz.")
    return float(found[1])
