"""Files that are handed to neo: those of acquisition systems, and neo's own."""

import warnings
from pathlib import Path

from rp_torch.data.errors import Alternative, ReadError, require
from rp_torch.data.io.layouts.objects import read_trains
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import leaves
from rp_torch.data.quality import Quality
from rp_torch.data.recording import Spikes

# neo is never left to choose a reader: one of its own unpickles, and another downloads a program.
_READERS = {
    b"PLEX": "PlexonIO",
    b"NEX1": "NeuroExplorerIO",
    b"NEURALEV": "BlackrockIO",
    b"BREVENTS": "BlackrockIO",
}
_UNIT_NUMBERS = {"0": "unsorted", "255": "noise"}  # of Plexon and Blackrock, as in "ch3#0"


def is_vendors(source: Source) -> bool:
    return source.head.startswith(tuple(_READERS)) and b"\0" in source.head


def is_nix(source: Source) -> bool:
    return source.root is not None and str(source.root.attribute("format")) == "nix"


def is_neo_matlab(source: Source) -> bool:
    tree = source.tree
    return (
        isinstance(tree, dict)
        and source.options.variable is None
        and any(
            name == "segments.spiketrains.times_units" for name, *_ in leaves(tree.get("block"))
        )
    )


def read_vendors(source: Source) -> Spikes:
    reader = next(name for mark, name in _READERS.items() if source.head.startswith(mark))
    io = require("neo.io", "neo", f"a {reader.removesuffix('IO')} file")
    settings = {"PlexonIO": {"progress_bar": False}, "BlackrockIO": _events_only(source.path)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of signals and waveforms, which are not read
        block = getattr(io, reader)(str(source.path), **settings.get(reader, {})).read_block(
            lazy=True
        )
        for segment in block.segments:
            loaded = [train.load() for train in segment.spiketrains]
            segment.spiketrains = loaded
    spikes = read_trains(block)
    if reader != "NeuroExplorerIO":
        numbers = [str(train.annotations["id"]).rpartition("#")[2] for train in loaded]
        labels = [_UNIT_NUMBERS.get(number, "good") for number in numbers]
        spikes.quality = Quality("unit number", labels) if len(labels) == spikes.n_neurons else None
    return spikes


def _events_only(path: Path) -> dict[str, object]:
    return {"nev_override": str(path)}


def read_nix(source: Source) -> Spikes:
    require("nixio", "neo", "a NIX file")
    with require("neo.io", "neo", "a NIX file").NixIO(str(source.path), mode="ro") as file:
        blocks = file.read_all_blocks()
    choices = [
        Alternative({"variable": str(k)}, f"block {b.name}") for k, b in enumerate(blocks, 1)
    ]
    number = str(source.options.variable or (len(blocks) == 1 and 1))
    if not number.isdecimal() or not 1 <= int(number) <= len(blocks):
        raise ReadError(
            f"It holds {len(blocks)} blocks. Give the number of one, from 1, as variable.",
            "variable",
            alternatives=choices,
        )
    return read_trains(blocks[int(number) - 1])


def read_neo_matlab(source: Source) -> Spikes:
    io = require("neo.io", "neo", "a MATLAB file that neo wrote")
    return read_trains(io.NeoMatlabIO(str(source.path)).read_block())
