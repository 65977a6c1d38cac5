"""The spike lists of Axion's AxIS: a row for each spike, on electrodes named `well_electrode`.

Settings fill the top of the first two columns, and a table of the wells may end the file.
"""

import re

import numpy as np

from rp_torch.data.errors import Alternative, ReadError
from rp_torch.data.io.formats.delimited import split_line
from rp_torch.data.io.formats.numbers import decimal_mark, is_number, to_number
from rp_torch.data.io.source import Source
from rp_torch.data.recording import Spikes
from rp_torch.data.units import well_of

_HEADER = re.compile(r'(?im)^.*\bTime ?\(s\)[ "]*([,;\t|])[ "]*Electrode\b.*$')
_ELECTRODE = re.compile(r"\b[A-H]\d\d?_\d+\b")
_FOOTER = re.compile(r"(?im)^\W*Well Information")


def is_spike_list(source: Source) -> bool:
    header = _HEADER.search(source.text, 0, 10_000)
    return bool(header and _ELECTRODE.search(source.text, header.end(), 20_000))


def read_spike_list(source: Source) -> Spikes | None:
    """The electrodes of the only well, of the one that `variable` names, or those in `units`."""
    text, options = source.text, source.options
    header = _HEADER.search(text, 0, 10_000)
    if header is None or options.columns is not None:
        return None
    separator = header[1]
    column = [name.lower()[:9] for name in split_line(header[0], separator)].index("electrode")
    footer = _FOOTER.search(text, header.end())
    lines = text[header.end() : footer.start() if footer else None].split("\n")

    times, electrodes = [], []
    for number, line in enumerate(lines, text.count("\n", 0, header.end()) + 1):
        row = split_line(line, separator)
        # A setting may hold the separator, and so shift its row.
        at = next((i for i in range(column, len(row)) if _ELECTRODE.fullmatch(row[i])), None)
        if at is not None and is_number(row[at - 1]):
            times.append(row[at - 1])
            electrodes.append(row[at])
        elif at is not None or (len(row) >= column and is_number(row[column - 1])):
            raise ReadError(f"Line {number} lacks a time or an electrode. Correct or remove it.")
    decimal = options.decimal or decimal_mark(times, separator)
    seconds = np.array([to_number(time, decimal) for time in times])
    spikes = Spikes.from_ids(seconds, np.array(electrodes, dtype=str), 1.0)

    wells = np.array([well_of(unit) for unit in spikes.unit_ids or ()])
    names = list(dict.fromkeys(wells.tolist()))
    choices = [Alternative({"variable": w}, f"{np.sum(wells == w)} electrodes") for w in names]
    if options.variable in names:
        spikes.keep(wells == options.variable)
        spikes.notes.append(f"well {options.variable}")
        spikes.alternatives = [c for c in choices if c.options["variable"] != options.variable]
    elif options.variable is not None or (len(names) > 1 and options.units is None):
        raise ReadError(
            f"It has the wells {', '.join(names)}, which are separate cultures. Choose one with "
            "variable, or pick electrodes with units.",
            "variable",
            "units",
            alternatives=choices,
        )
    return spikes
