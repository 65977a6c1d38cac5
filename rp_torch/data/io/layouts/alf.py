"""ALF, the convention of the International Brain Laboratory: files named `object.attribute`.

`spikes.times` is in seconds, and `spikes.clusters` gives each spike's row in the `clusters` files.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import MissingExtraError
from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.io.formats.npy import read_npy, read_vector
from rp_torch.data.io.formats.tables import read_parquet
from rp_torch.data.io.layouts.phy import check_same_sorting, cluster_groups
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Tree, steps
from rp_torch.data.options import Options
from rp_torch.data.quality import Quality
from rp_torch.data.recording import Spikes

_PART = re.compile(r"([^.]*spikes)\.(times|clusters)((?:\.[\w-]+)*)\.npy")  # may end in a UUID
_ANNOTATIONS = ("noise", "mua")  # Phy's labels 0 and 1; clusters from 2 up are good


def is_alf(folder: Path) -> bool:
    return bool(_pairs(folder))


def is_alf_or_part(source: Source) -> bool:
    if source.path.is_dir():
        return is_alf(source.path)
    return bool(_PART.fullmatch(source.path.name)) and any(
        source.path in pair for pair in _pairs(source.folder)
    )


def read_alf(source: Source) -> Spikes | None:
    folder, options = source.folder, source.options
    pairs = [pair for pair in _pairs(folder) if source.path in (folder, *pair)]
    if path := steps(str(options.variable or "")):
        pairs = [pair for pair in pairs if steps(pair[0].stem)[: len(path)] == path]
    if len(pairs) != 1:
        return None
    source.scopes = [partial(_variables, folder, options)]
    times, clusters = map(read_vector, pairs[0])
    check_same_sorting(*pairs[0], len(times), len(clusters))
    spikes = Spikes.from_ids(times, clusters)
    if "all" not in options.cluster_groups:
        name, groups = _groups(folder, options)
        if groups and spikes.unit_ids is not None:
            labels = [groups.get(int(unit), "unsorted") for unit in spikes.unit_ids]
            spikes.quality = Quality(name, labels)
    return spikes


def _pairs(folder: Path) -> list[tuple[Path, Path]]:
    parts: dict[str, dict[str, Path]] = {}
    for path in sorted(folder.glob("*spikes.*.npy")):
        if match := _PART.fullmatch(path.name):
            parts.setdefault(match[1], {}).setdefault(match[2], path)
    return [(part["times"], part["clusters"]) for part in parts.values() if len(part) == 2]


def _groups(folder: Path, options: Options) -> tuple[str, dict[int, str]]:
    """The file and its quality labels: from manual curation, else metrics, else the sorter."""
    for path in sorted(folder.glob("*clusters._phy_annotation*.npy"))[-1:]:
        codes = np.nan_to_num(read_vector(path)).clip(0, 2).astype(int).tolist()
        return path.name, {row: (*_ANNOTATIONS, "good")[code] for row, code in enumerate(codes)}
    for path in sorted(folder.glob("*clusters.metrics.*"), reverse=True):
        if path.name.startswith(".") or (table := _table(path, options)) is None:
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
    return cluster_groups(folder)


def _table(path: Path, options: Options) -> Tree:
    if path.suffix in (".csv", ".tsv"):
        return parse_table(read_text(path, options), options)
    try:
        return read_parquet(path, options) if path.suffix == ".pqt" else None
    except MissingExtraError as error:
        warn(f"{path.name} was passed over, with its labels of noise. {error}")
        return None


def _variables(folder: Path, options: Options) -> dict[str, Tree]:
    """The other objects. A session keeps its trials up to two folders above a probe's spikes."""
    folders = [parent for parent in folder.resolve().parents[:2] if parent.name == "alf"]
    tree = {}
    for path in (path for place in [*folders, folder] for path in place.glob("[!.]*.*.*")):
        if path.suffix == ".npy":
            tree[path.stem] = read_npy(path)
        elif path.name.endswith("trials.table.pqt") and (table := _table(path, options)):
            tree[path.name.removesuffix(".table.pqt")] = table
    return tree
