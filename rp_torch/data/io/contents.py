"""What a source holds, in words."""

import numpy as np

from rp_torch.data.errors import decoding
from rp_torch.data.io.layouts import nwb
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Ragged, Series, Table, Tree, Unreadable, is_numeric, peek
from rp_torch.data.io.variables import Variables
from rp_torch.data.units import abridge

MOST_VARIABLES = 25  # of more, only the structs are described


def describe_contents(source: Source) -> list[tuple[str, str]]:
    """The name and a description of each variable or column, or else of each file."""
    with decoding("recording"):
        if not source.scopes and isinstance(source.tree, Table) and not source.tree.header:
            return [("rows", _describe([source.tree.values]))]
        if not source.scopes and is_numeric(source.tree):
            return [("an array", _describe([source.tree]))]
        fields = Variables(source.variables()).fields
        parts = nwb.describe_units(source) if nwb.is_nwb(source) else []
        if not fields and source.path.is_dir():
            files = sorted(path for path in source.path.glob("[!.]*") if path.is_file())
            return [(path.name, f"{path.stat().st_size:,} bytes") for path in files]
        if len(fields) <= MOST_VARIABLES:
            return parts + [(name, _describe(found)) for name, found in fields.items()]
        structs: dict[str, list[str]] = {}
        for name in fields:
            structs.setdefault(name.rpartition(".")[0] or name, []).append(name.rpartition(".")[2])
        return parts + [
            (name, _describe(fields[name]) if name in fields else f"with {', '.join(members[:40])}")
            for name, members in structs.items()
        ]


def _describe(found: list[Tree]) -> str:
    leaf = found[0]
    if len(found) > 1:
        return f"{len(found):,} cells, the first {_describe([leaf])}"
    if isinstance(leaf, Unreadable):
        return f"unreadable: {leaf.reason}"
    if isinstance(leaf, Series):
        return "a time series"
    if isinstance(leaf, Ragged):
        return f"{len(leaf.rows):,} lists"
    if isinstance(leaf, str) or (not leaf.ndim and not is_numeric(leaf)):
        return repr(str(leaf)[:50])
    shape = " × ".join(f"{n:,}" for n in leaf.shape)
    if not is_numeric(leaf):
        return f"{shape} names {abridge(list(dict.fromkeys(map(str, leaf.flat[:1000]))), 4)}"
    if 0 in leaf.shape:
        return "empty"
    values = peek(leaf)
    low, high = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if np.prod(leaf.shape, dtype=float) == 1:
        return f"{high:g}"
    part = " at its start" * (values.size < leaf.size)
    return f"{shape} {leaf.dtype}, {low:.6g} to {high:.6g}{part}"
