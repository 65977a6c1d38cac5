"""Files that are handed to neo: those of acquisition systems, and neo's own."""

import warnings
from contextlib import redirect_stderr
from io import StringIO

from rp_torch.data.errors import Alternative, ReadError, require
from rp_torch.data.io.layouts.objects import Foreign, epochs_and_events, read_trains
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
    with warnings.catch_warnings(), redirect_stderr(StringIO()):  # progress bars
        warnings.simplefilter("ignore")  # of signals and waveforms, which are not read
        block = getattr(io, reader)(str(source.path)).read_block(lazy=True)
        for segment in block.segments:
            trains = [train.load() for train in segment.spiketrains]
            for train in trains if reader == "PlexonIO" else ():
                train.name = train.annotations["id"]  # its name is that of its channel
            segment.spiketrains = trains
    spikes = read_trains(block)
    if reader != "NeuroExplorerIO" and spikes.unit_ids:
        numbers = [str(unit).rpartition("#")[2] for unit in spikes.unit_ids]
        spikes.quality = Quality("unit number", [_UNIT_NUMBERS.get(n, "good") for n in numbers])
    return spikes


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
    return _read_block(blocks[int(number) - 1], source)


def read_neo_matlab(source: Source) -> Spikes:
    io = require("neo.io", "neo", "a MATLAB file that neo wrote")
    return _read_block(io.NeoMatlabIO(str(source.path)).read_block(), source)


def _read_block(block: Foreign, source: Source) -> Spikes:
    source.scopes = [lambda: epochs_and_events(block), lambda: source.tree]
    return read_trains(block)
