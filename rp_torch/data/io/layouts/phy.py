"""The folders that Kilosort writes and Phy curates."""

import csv
import re
from pathlib import Path

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.formats.npy import read_npy, read_vector
from rp_torch.data.io.source import Source
from rp_torch.data.quality import Quality
from rp_torch.data.recording import Spikes, is_whole

ASSIGNMENTS = ("spike_clusters.npy", "spike_templates.npy")  # after and before curation
# Labels from manual curation take precedence over the sorter's.
GROUP_COLUMNS = (
    ("cluster_group.tsv", "group"),
    ("cluster_groups.csv", "group"),
    ("cluster_info.tsv", "group"),
    ("cluster_group.tsv", "kslabel"),
    ("cluster_KSLabel.tsv", "kslabel"),
    ("cluster_info.tsv", "kslabel"),
)


def is_sorting(folder: Path) -> bool:
    return (folder / "spike_times.npy").is_file() and (
        (folder / "params.py").is_file() or any((folder / name).is_file() for name in ASSIGNMENTS)
    )


def is_sorting_or_part(source: Source) -> bool:
    is_part = source.path.name in ("spike_times.npy", "spike_clusters.npy", "params.py")
    return (is_part or source.path.is_dir()) and is_sorting(source.folder)


def read_phy(source: Source) -> Spikes:
    """The spikes of all clusters, named by cluster id."""
    folder, options = source.folder, source.options
    source.scopes = [lambda: {path.stem: read_npy(path) for path in folder.glob("[!.]*.npy")}]
    assignment = next((folder / name for name in ASSIGNMENTS if (folder / name).is_file()), None)
    if assignment is None:
        raise ReadError(f"The folder has neither {' nor '.join(ASSIGNMENTS)}. Copy one into it.")
    times, clusters = read_vector(folder / "spike_times.npy"), read_vector(assignment)
    check_same_sorting(folder / "spike_times.npy", assignment, len(times), len(clusters))
    rate = options.ticks_per_second
    if rate is None and is_whole(times):  # some exporters write seconds
        rate = _sample_rate(folder / "params.py")

    spikes = Spikes.from_ids(times, clusters, rate)
    spikes.notes += [f"sampled at {rate:g} Hz"] if rate else []
    if "all" in options.cluster_groups:
        return spikes
    name, groups = cluster_groups(folder)
    if groups or options.cluster_groups != ["good"]:
        labels = [groups.get(int(unit), "unsorted") for unit in spikes.unit_ids or ()]
        spikes.quality = Quality(name or "this sorting", labels, is_binding=True)
    else:
        warn(
            f"No cluster in {folder.name} is labelled, so all {spikes.n_neurons} were read, noise "
            "included. Curate them in Phy, or pass clusters='all' to accept them.",
            "clusters",
        )
    return spikes


def check_same_sorting(times: Path, clusters: Path, n_times: int, n_clusters: int) -> None:
    if n_times != n_clusters:
        raise ReadError(
            f"{times.name} has {n_times:,} spikes but {clusters.name} has {n_clusters:,}. "
            "Take both from the same sorting."
        )


def _sample_rate(params: Path) -> float:
    """The number assigned to `sample_rate`. The file is Python, but it is read as text only."""
    source = decode(params.read_bytes()) if params.is_file() else ""
    number = r"""(?:[\w.]+\()?["']?(\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?)["']?\)?"""
    found = re.findall(
        rf"^[ \t]*sample_rate\s*=\s*{number}[ \t]*(?:[#;].*)?$", source, re.MULTILINE
    )
    if not found or float(found[-1]) <= 0:
        cause = "has no line such as 'sample_rate = 30000.'" if params.is_file() else "is missing"
        raise ReadError(
            f"The sample rate is not known, because params.py {cause}. Give sample_rate in Hz.",
            "sample_rate",
        )
    return float(found[-1])


def cluster_groups(folder: Path) -> tuple[str, dict[int, str]]:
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
            cluster = row.get("cluster_id", row.get("id", ""))
            group = row.get(column, "").rstrip(".")
            if group in ("", "nan", "unsorted", column) or cluster.startswith("#"):
                continue
            if not re.fullmatch(r"\d+(\.0*)?", cluster):
                raise ReadError(
                    f"{filename} has {cluster!r} in place of a cluster_id. Correct it, or pass "
                    "clusters='all'.",
                    "clusters",
                )
            groups[int(float(cluster))] = group
        if groups:
            return filename, groups
    return "", {}
