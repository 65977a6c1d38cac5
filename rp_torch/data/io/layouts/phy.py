"""The folders that Kilosort writes and Phy curates."""

import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.formats.npy import read_npy
from rp_torch.data.options import Options
from rp_torch.data.recording import Spikes, is_whole

ASSIGNMENTS = ("spike_clusters.npy", "spike_templates.npy")  # after and before curation
# A person's verdict comes before the sorter's.
GROUP_COLUMNS = (
    ("cluster_group.tsv", "group"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "kslabel"),
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_info.tsv", "kslabel"),
)


def is_phy_folder(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file() and (
        (folder / "params.py").is_file() or any((folder / name).is_file() for name in ASSIGNMENTS)
    )


def read_phy(folder: Path, options: Options) -> Spikes:
    """The spikes of the clusters that `options.clusters` asks for, named by cluster id."""
    assignment = next((folder / name for name in ASSIGNMENTS if (folder / name).is_file()), None)
    if assignment is None:
        raise ValueError(f"The folder has neither {' nor '.join(ASSIGNMENTS)}. Copy one into it.")
    times, clusters = _vector(folder / "spike_times.npy"), _vector(assignment)
    if len(times) != len(clusters):
        raise ValueError(
            f"spike_times.npy has {len(times):,} spikes but {assignment.name} has "
            f"{len(clusters):,}. Take both from the same sorting."
        )
    rate = options.ticks_per_second
    if rate is None and is_whole(times):  # some exporters write seconds
        rate = _sample_rate(folder / "params.py")

    present = np.unique(clusters).tolist()
    kept, description = _choose(present, folder, options)
    chosen = np.isin(clusters, kept)
    notes = [description] + ([f"sampled at {rate:g} Hz"] if rate else [])
    return Spikes.from_ids(times[chosen], clusters[chosen], ticks_per_second=rate, notes=notes)


def _vector(path: Path) -> np.ndarray:
    values = read_npy(path)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        raise ValueError(f"{path.name} does not hold plain numbers. Export the sorting again.")
    return values.ravel()


def _sample_rate(params: Path) -> float:
    """The number assigned to `sample_rate`. The file is Python, but it is read as text only."""
    source = decode(params.read_bytes()) if params.is_file() else ""
    number = r"""(?:[\w.]+\()?["']?(\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?)["']?\)?"""
    found = re.findall(
        rf"^[ \t]*sample_rate\s*=\s*{number}[ \t]*(?:[#;].*)?$", source, re.MULTILINE
    )
    if not found or float(found[-1]) <= 0:
        cause = "has no line such as 'sample_rate = 30000.'" if params.is_file() else "is missing"
        raise ValueError(
            f"The sample rate is not known, because params.py {cause}. Give sample_rate in Hz."
        )
    return float(found[-1])


def _choose(present: list[int], folder: Path, options: Options) -> tuple[list[int], str]:
    wanted = options.cluster_groups
    if "all" in wanted:
        return present, f"all {len(present)} clusters"
    source, groups = _groups(folder)
    if not groups and wanted == ["good"]:
        warn(
            f"No cluster in {folder.name} is labelled, so all {len(present)} were read, noise "
            "included. Curate them in Phy, or pass clusters='all' to accept them."
        )
        return present, f"all {len(present)} clusters (unlabelled)"

    group_of = {cluster: groups.get(cluster, "unsorted") for cluster in present}
    counts = Counter(group_of.values())
    kept = [cluster for cluster, group in group_of.items() if group in wanted]
    if not kept or set(wanted) - {*counts, "good", "mua", "noise", "unsorted"}:
        held = ", ".join(f"{count} {group}" for group, count in counts.items())
        raise ValueError(
            f"clusters={options.clusters!r} does not match this sorting, which has {held}. Set "
            "clusters to some of those groups or to 'all'; pick single clusters with units."
        )
    return kept, f"{len(kept)} {' or '.join(wanted)} of {len(present)} clusters by {source}"


def _groups(folder: Path) -> tuple[str, dict[int, str]]:
    """The first table that labels any cluster, and its labels."""
    for filename, column in GROUP_COLUMNS:
        if not (folder / filename).is_file():
            continue
        text = decode((folder / filename).read_bytes()).lower()
        text = re.sub(r"cluster[ -]?id", "cluster_id", text).replace("ks label", "kslabel")
        lines = [line for line in text.split("\n") if line.strip()]
        start = next((i for i, line in enumerate(lines) if column in line and "id" in line), None)
        if start is None:
            continue
        separator = next((mark for mark in "\t;,|" if mark in lines[start]), " ")
        header, *rows = (
            [cell.strip() for cell in row]
            for row in csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
        )
        groups = {}
        for row in (dict(zip(header, row, strict=False)) for row in rows):
            cluster, group = row.get("cluster_id", row.get("id", "")), row.get(column, "")
            if group in ("", "nan", "unsorted", column) or cluster.startswith("#"):
                continue
            if not re.fullmatch(r"\d+(\.0*)?", cluster):
                raise ValueError(
                    f"{filename} has {cluster!r} in place of a cluster_id. Correct it, or pass "
                    "clusters='all'."
                )
            groups[int(float(cluster))] = group
        if groups:
            return filename, groups
    return "", {}
