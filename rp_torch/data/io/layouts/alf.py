"""ALF, the convention of the International Brain Laboratory: files named `object.attribute`.

`spikes.times` is in seconds, and `spikes.clusters` gives each spike's row in the `clusters` files.
Files that differ only after the attribute are parts of one array. A subfolder such as
`#2024-05-06#` is a revision, whose files replace those of the same name in earlier ones.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from rp_torch.checks import warn
from rp_torch.data.errors import MissingExtraError
from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.io.formats.npy import read_npy, read_vector
from rp_torch.data.io.formats.tables import read_parquet
from rp_torch.data.io.layouts.phy import check_same_sorting, cluster_groups
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Tree, is_numeric, steps
from rp_torch.data.options import Options
from rp_torch.data.quality import Quality
from rp_torch.data.recording import Spikes

Files = dict[str, list[Path]]  # the parts of each `object.attribute.extension`
_UUID = re.compile(r"\.[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}(?=\.)", re.IGNORECASE)
_ANNOTATIONS = ("noise", "mua")  # Phy's labels 0 and 1; clusters from 2 up are good


def is_revision(folder: Path) -> bool:
    return bool(re.fullmatch("#.+#", folder.name))


def is_alf(folder: Path) -> bool:
    return bool(_pairs(_files(folder)))


def is_alf_or_part(source: Source) -> bool:
    may_be_part = source.path.is_dir() or source.path.match("*spikes.*.npy")
    return may_be_part and bool(_chosen_pairs(source, _files(source.path)))


def read_alf(source: Source) -> Spikes | None:
    options, files = source.options, _files(source.path)
    pairs = _chosen_pairs(source, files)
    if path := steps(str(options.variable or "")):
        pairs = [pair for pair in pairs if steps(pair[0][0].stem)[: len(path)] == path]
    if len(pairs) != 1:
        return None
    source.scopes = [partial(_variables, source.folder, options)]
    times, clusters = (_joined([read_vector(path) for path in parts]) for parts in pairs[0])
    times_file, clusters_file = (parts[0] for parts in pairs[0])
    check_same_sorting(times_file, clusters_file, len(times), len(clusters))
    spikes = Spikes.from_ids(times, clusters)
    sorted_in = clusters_file.parent
    spikes.notes += [f"revision {sorted_in.name}"] if is_revision(sorted_in) else []
    if "all" not in options.cluster_groups:
        # The labels of an earlier revision are those of other clusters.
        labelled = [parts[-1] for parts in files.values() if parts[-1].parent >= sorted_in]
        name, groups = _groups(labelled, options) or cluster_groups(sorted_in)
        if groups and spikes.unit_ids is not None:
            labels = [groups.get(int(unit), "unsorted") for unit in spikes.unit_ids]
            spikes.quality = Quality(name, labels)
    return spikes


def _files(given: Path) -> Files:
    """Each file at its latest revision, but no later than a revision or a file that is `given`."""
    folder = (given if given.is_dir() else given.parent).absolute()
    base = folder.parent if is_revision(folder) else folder
    revisions = sorted(filter(is_revision, base.glob("#*#")), key=lambda path: path.name[1:-1])
    files: Files = {}
    for place in [base, *revisions]:
        found: Files = {}
        paths = sorted(place.glob("[!.]*.*.*"), key=lambda path: (path.name == given.name, path))
        by_name = {_UUID.sub("", path.name): path for path in paths}
        for name in sorted(by_name, key=lambda name: name.split(".")):
            parts = name.split(".")
            found.setdefault(".".join([*parts[:2], parts[-1]]), []).append(by_name[name])
        files |= found
        if place == folder and (folder != base or not given.is_dir()):
            break
    return files


def _pairs(files: Files) -> list[tuple[list[Path], list[Path]]]:
    partners = {name: name.replace(".times.", ".clusters.") for name in files}
    return [
        (files[name], files[partner])
        for name, partner in partners.items()
        if name.endswith("spikes.times.npy") and partner in files
    ]


def _chosen_pairs(source: Source, files: Files) -> list[tuple[list[Path], list[Path]]]:
    path = source.path.absolute()
    return [(a, b) for a, b in _pairs(files) if path.is_dir() or path in a + b]


def _joined(parts: list[Tree]) -> Tree:
    if len(parts) > 1 and all(map(is_numeric, parts)):
        return np.concatenate(parts)
    return parts[0]


def _groups(paths: list[Path], options: Options) -> tuple[str, dict[int, str]] | None:
    """The file and its quality labels: from manual curation, else metrics."""
    for path in sorted(p for p in paths if p.match("*clusters._phy_annotation*.npy"))[-1:]:
        codes = np.nan_to_num(read_vector(path)).clip(0, 2).astype(int).tolist()
        return path.name, {row: (*_ANNOTATIONS, "good")[code] for row, code in enumerate(codes)}
    for path in sorted((p for p in paths if p.match("*clusters.metrics.*")), reverse=True):
        if (table := _table(path, options)) is None:
            continue
        columns = {name.lower(): values for name, values in table.columns.items()}
        labels, score = columns.get("ks2_label"), columns.get("label")
        if score is not None and score.dtype.kind == "U":
            labels = score
        elif score is not None:  # the share of the quality checks that a cluster passes
            is_noise = (
                score == 0 if labels is None else np.char.lower(labels.astype(str)) == "noise"
            )
            labels = np.where(score >= 1, "good", np.where(is_noise, "noise", "mua"))
        if labels is not None:
            rows = columns.get("cluster_id", np.arange(len(labels))).astype(int)
            return path.name, dict(zip(rows.tolist(), labels.astype(str).tolist(), strict=True))
    return None


def _table(path: Path, options: Options) -> Tree:
    if path.suffix in (".csv", ".tsv"):
        return parse_table(read_text(path, options), options)
    try:
        return read_parquet(path, options) if path.suffix == ".pqt" else None
    except MissingExtraError as error:
        warn(f"{path.name} was passed over, with its labels of noise. {error}")
        return None


def _variables(folder: Path, options: Options) -> dict[str, Tree]:
    """The other objects. A session keeps its trials in `alf`, above the folder of a probe."""
    above = [parent for parent in folder.resolve().parents[:3] if parent.name == "alf"]
    tree = {}
    for name, parts in (item for place in [*above, folder] for item in _files(place).items()):
        if name.endswith(".npy"):
            tree[name.removesuffix(".npy")] = _joined([read_npy(path) for path in parts])
        elif name.endswith("trials.table.pqt") and (table := _table(parts[-1], options)):
            tree[name.removesuffix(".table.pqt")] = table
    for name, points in tree.items():  # time stamps may be rows of a sample's number and its time
        owner, _, attribute = name.partition(".")
        if attribute == "timestamps" and is_numeric(points) and points.shape[1:] == (2,):
            columns = [v for k, v in tree.items() if k.startswith(f"{owner}.") and k != name]
            n_samples = max((v.shape[0] for v in columns if is_numeric(v) and v.ndim), default=0)
            line = make_interp_spline(points[:, 0], points[:, 1], k=1)
            tree[name] = line(np.arange(n_samples))
    return tree
