"""The verdicts of sorters and curators, and the units that `clusters` keeps by them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rp_torch.checks import warn
from rp_torch.data.errors import ReadError
from rp_torch.data.options import Options

_SYNONYMS = {
    "good": "good|excellent|great|su|sua|single|singleunit|accept|accepted",
    "mua": "mua|mu|multi|multiunit",
    "noise": "noise|noisy|art[ie]fact|bad|reject|rejected",
    "unsorted": "|nan|none|unsorted",
}
_VERDICT = re.compile(r"^cgs$|qual|group|label|class|curat|status|type", re.IGNORECASE)
_PROGRAM = re.compile(r"ks|kilosort|classifier|decoder|predict|auto|unitrefine|bombcell|^bc_", re.I)
_WORST_FIRST = ("noise", "mua", "good")
_FLAG = re.compile(r"is_?(cell|good)|good|accepted", re.IGNORECASE)


class Quality(NamedTuple):
    source: str  # the file, column or variable
    labels: Sequence[str]  # [neurons]
    is_binding: bool = False  # Phy's and Klusters': taken literally, and even if `units` is given


def names_quality(name: str) -> bool:
    return bool(_VERDICT.search(name) or _FLAG.fullmatch(name) or group_of(name) in _WORST_FIRST)


def is_automatic(name: str) -> bool:
    """Whether the name is that of a sorter's or a classifier's labels."""
    return bool(_PROGRAM.search(name))


def quality_among(columns: Mapping[str, np.ndarray], n_neurons: int) -> Quality | None:
    """The column that has a verdict for each neuron. A person's comes before a program's."""
    marked = {  # SpikeInterface keeps labels that are not exclusive as a boolean column each
        name: values
        for name, values in columns.items()
        if group_of(name) in _WORST_FIRST and values.dtype == bool and values.shape == (n_neurons,)
    }
    if not all(map(_FLAG.fullmatch, marked)):
        tags = [[name for name in marked if marked[name][i]] for i in range(n_neurons)]
        columns = {k: v for k, v in columns.items() if k not in marked}
        columns["the labels " + ", ".join(marked)] = np.array(list(map(worst_of, tags)))
    for name in sorted(filter(names_quality, columns), key=is_automatic):
        values = columns[name]
        if values.shape[:1] != (n_neurons,):
            continue
        if values.dtype.kind == "U" and values.ndim == 1:
            if {"good", "mua", "noise"} & set(map(group_of, np.unique(values).tolist())):
                return Quality(name, values.tolist())
        elif name == "cgs" and np.isin(values, range(4)).all():  # Phy's, as numbers
            return Quality(
                name, np.array(["noise", "mua", "good", "unsorted"])[values.astype(int)].tolist()
            )
        elif _FLAG.fullmatch(name) and values.dtype.kind in "biuf" and values.size:
            flags = values.reshape(n_neurons, -1)[:, 0]  # suite2p adds a probability
            if np.isin(flags, (0, 1)).all():
                return Quality(name, np.where(flags, "good", "noise").tolist())
    return None


def choose_clusters(quality: Quality | None, options: Options) -> tuple[np.ndarray, str] | None:
    """A mask `[neurons]` of the units to keep, and words for it; None to keep them all."""
    wanted = options.cluster_groups
    is_default = wanted == ["good"]
    if "all" in wanted or (quality is None and is_default):
        return None
    if quality is None:
        warn(f"The source has no quality labels, so clusters={wanted} keeps all units.", "clusters")
        return None
    source, labels, is_binding = quality
    if is_default and options.units is not None and not is_binding:
        return None
    groups = list(labels if is_binding else map(group_of, labels))
    wanted = wanted if is_binding else list(map(group_of, wanted))
    counts = Counter(groups)
    held = ", ".join(f"{count} {group}" for group, count in counts.items())
    if is_default and not is_binding and not counts["good"] and set(counts) != {"noise"}:
        wanted = [group for group in counts if group != "noise"]
        warn(
            f"By {source!r} no unit is good ({held}), so all but noise were read. Give clusters "
            "to choose.",
            "clusters",
        )
    kept = np.isin(groups, wanted)
    if not kept.any() or set(wanted) - {*counts, *_SYNONYMS}:
        raise ReadError(
            f"clusters={options.clusters!r} does not match {source}, which has {held}. Set "
            "clusters to some of those groups or to 'all'; pick single clusters with units.",
            "clusters",
            "units",
        )
    return kept, f"{kept.sum()} {' or '.join(wanted)} of {len(kept)} clusters by {source}"


def worst_of(labels: Sequence[str]) -> str:
    """The group of a unit that has any number of labels."""
    groups = set(map(group_of, labels))
    return next((group for group in _WORST_FIRST if group in groups), "unsorted")


def group_of(label: str) -> str:
    """`"good"`, `"mua"`, `"noise"` or `"unsorted"` for any of their usual words."""
    plain = re.sub(r"[\W_]", "", label.lower())
    return next((group for group, words in _SYNONYMS.items() if re.fullmatch(words, plain)), plain)
