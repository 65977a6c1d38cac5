"""From text to a table, whatever its separator and preamble."""

import csv
import re
from collections import Counter

import numpy as np

from rp_torch.data.errors import ReadError
from rp_torch.data.io.formats.numbers import decimal_mark, is_missing, is_number, to_number
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import Table
from rp_torch.data.options import Options

SEPARATORS = ("\t", ";", "|", ",", " ", ":")  # " " stands for any amount of white space
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/0]+[!?]|N/A)|%|//|```)")
Line = tuple[int, str]  # with its number in the file


def parse_table(text: str, options: Options, separator: str | None = None) -> Table:
    """Skip titles, comments and empty rows, find the header, and read the numbers below it."""
    lines, comments = _content(text)
    if not lines:
        raise ReadError("There are no rows of numbers in it. Check that this is the right file.")
    if _states_size(lines):
        lines = lines[1:]
    if table := _parse_bits(lines):
        return table
    sample = [line for _, line in lines[len(lines) // 2 :: max(1, len(lines) // 80)]]
    separator = separator or max(SEPARATORS, key=lambda separator: _score(sample, separator))
    rows = [split_line(line, separator) for line in sample]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    text_columns = {
        i
        for i in range(width)
        if 2 * sum(i < len(row) and not _is_value(row[i]) for row in rows) > len(rows)
    }
    if len(text_columns) == width:
        raise ReadError(
            f"Lines such as {sample[0][:40]!r} hold no numbers, so the data are missing or the "
            "format is unknown. Save a matrix, or rows of unit and time, as plain numbers."
        )

    start, header = _find_header(lines, comments, separator, text_columns, width)
    if header and {"time"} < (roles := set(map(role_of, header))) and roles & {"unit", "electrode"}:
        # Recording settings may fill the top of columns that are otherwise empty.
        text_columns |= {i for i in range(width) if not any(any(row[i : i + 1]) for row in rows)}
    body = lines[start:]
    while body and not any(map(is_number, split_line(body[-1][1], separator))):
        body.pop()  # a footer
    if not body:
        raise ReadError("There are no rows of numbers below the header. Save the file again.")
    table = None if text_columns or options.decimal == "," else _parse_plain(body, separator)
    table = table or _parse_cells(body, separator, text_columns, header, options)
    if header is not None and len(header) == table.values.shape[1] - 1 and not table.uneven:
        header = ["", *header]  # R leaves the column of row names without a heading
    if header is not None and len(header) > table.values.shape[1]:
        spare = np.full((len(table.values), len(header) - table.values.shape[1]), np.nan)
        table.values = np.hstack([table.values, spare])
    table.header = header and header + [""] * (table.values.shape[1] - len(header))
    if header is None and body[-1][0] > len(body):
        table.blank_lines = _blank_lines(text, [number for number, _ in body])
    return table


def _blank_lines(text: str, rows: list[int]) -> dict[int, int]:
    """The empty lines among those numbered `rows`, and above them if the file has no title."""
    lines = text.split("\n")[: rows[-1]]
    blank = [n for n, line in enumerate(lines, 1) if not line.strip(' \t,;|"')]
    places = np.searchsorted(rows, blank).tolist()
    is_titled = places.count(0) < rows[0] - 1
    return {n: place for n, place in zip(blank, places, strict=True) if place or not is_titled}


def _content(text: str) -> tuple[list[Line], list[Line]]:
    """The lines that hold something, and the comments."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"-=:')]
    if not any(mark in text for mark in ("#", "%", "//", "```", "[")):
        return lines, []
    comments = [(n, line.lstrip(" \t#%/")) for n, line in lines if _COMMENT.match(line)]
    lines = [(n, re.sub(r"(?<=\d)\s+[#%] .*", "", s)) for n, s in lines if not _COMMENT.match(s)]
    return [(n, s.strip("[], ") if s.lstrip()[0] == "[" else s) for n, s in lines], comments


def _states_size(lines: list[Line]) -> bool:
    """Whether the first line only gives the number of rows or columns that follow."""
    if len(lines) < 5 or not re.fullmatch(r"\s*[1-9]\d*([\s,;]+[1-9]\d*)?[\s,;]*", lines[0][1]):
        return False
    stated, row = (re.findall(r"[^\s,;]+", line) for _, line in lines[:2])
    is_bits = len(row) == 1 and len(row[0]) != len(stated[0]) and not row[0].strip("01")
    width = len(row[0]) if is_bits else len(row)
    return width > len(stated) and set(map(int, stated)) <= {len(lines) - 1, width}


def _parse_bits(lines: list[Line]) -> Table | None:
    """Lines of unseparated 0s and 1s, perhaps below a title."""
    rows = [(n, line.strip(' \t",;')) for n, line in lines[:20]]
    start = next((i for i, (_, row) in enumerate(rows) if re.fullmatch("[01]{2,}", row)), None)
    if start is None:
        return None
    rows = [(n, line.strip(' \t",;')) for n, line in lines[start:]]
    if 2 * sum(not row.strip("01") for _, row in rows) <= len(rows):
        return None
    while not re.search("[01]{2}", rows[-1][1]) and len(rows[-1][1]) > 1:
        rows.pop()  # a footer
    width = Counter(len(row) for _, row in rows).most_common(1)[0][0]
    for number, row in rows:
        if len(row) != width or row.strip("01"):
            raise ReadError(
                f"Line {number} is not {width} 0s and 1s like the others: {row[:40]!r}. Correct "
                "it; if it is the last, the file may be truncated."
            )
    digits = np.frombuffer("".join(row for _, row in rows).encode(), dtype=np.uint8)
    return Table(digits.reshape(len(rows), width) - ord("0"))


def split_line(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = line.strip() if separator == " " else line
        found = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        found = line.split(None if separator == " " else separator)
    found = [cell.strip() for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _score(sample: list[str], separator: str) -> float:
    """The share of cells that are numbers when the lines are split this way."""
    found = [cell for line in sample for cell in split_line(line[:2000], separator) if cell]
    if separator == " " and any(re.search(r"[,;|]\D", cell) for cell in found[:4]):
        return 0.0  # the spaces are within cells
    divides = any((separator in line.strip()) for line in sample)
    return sum(map(_is_value, found)) / max(1, len(found)) + 0.01 * divides


def _find_header(
    lines: list[Line], comments: list[Line], separator: str, text_columns: set[int], width: int
) -> tuple[int, list[str] | None]:
    """The index of the first line of data, and the column names above it."""
    rows = [split_line(line, separator) for _, line in lines[:200]]

    def is_data(row: list[str]) -> bool:
        """A faulty row that resembles data counts as data, so that its fault is reported."""
        cells = [cell for i, cell in enumerate(row) if i not in text_columns]
        numbers = [cell for cell in cells if is_number(cell)]
        words = [cell for cell in cells if not _is_value(cell)]
        if (numbers and not words) or (len(numbers) > 4 * len(words) and is_number(row[0])):
            return True
        if len(row) != width:
            return False
        if text_columns:  # a name that recurs below belongs to a unit, not to a heading
            i = min(text_columns)
            return sum(other != row and other[i : i + 1] == [row[i]] for other in rows) > 1
        if not numbers or len(words) > 1:
            return False
        return (
            _is_value(row[0])
            or bool(re.search(r"[#\d]", row[0]))
            or len(set(numbers)) < len(numbers)
        )

    def names_columns(row: list[str]) -> bool:
        return len(row) >= min(width, 2) and not is_data(row) and any(map(role_of, row))

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    # Lines such as "rate,30000" above a plain header are not data either.
    named = [i for i, row in enumerate(rows[:30]) if len(row) >= width and names_columns(row)]
    if (
        named
        and named[0] >= start
        and rows[named[0]] not in rows[:start]
        and named[0] < len(rows) / 2
    ):
        start = named[0] + 1

    above = [row for row in rows[:start] if len(row) >= width - 1 and len(row) >= min(width, 2)]
    if separator == " ":  # "time (s)" is one heading, and a title of many words is none
        above = [
            re.findall(r"\S+(?: [(\[]\S+[)\]])?", " ".join(row)) if len(row) > width else row
            for row in above
        ]
        longest = max(map(len, rows[start:]), default=width)
        above = [row for row in above if width - 1 <= len(row) <= longest]
    fitting = [row for row in above if len(row) >= width or text_columns or _is_index(rows[start:])]
    if fitting:
        return start, max(reversed(fitting), key=lambda row: sum(map(bool, map(role_of, row))))
    for number, comment in reversed(comments):
        row = split_line(comment, separator)
        row = row if len(row) == width else comment.replace(",", " ").split()
        is_above = start < len(lines) and number < lines[start][0]
        are_names = all(role_of(cell) or re.search(r"[^\W\d]_?\d", cell) for cell in row)
        if is_above and are_names and len(row) == width > 1:
            return start, row
    return start, None


def _is_index(rows: list[list[str]]) -> bool:
    return [row[0] for row in rows[:3]] in (["0", "1", "2"], ["1", "2", "3"])


def _parse_plain(body: list[Line], separator: str) -> Table | None:
    """The fast way, for a full table of ordinary numbers."""
    try:
        delimiter = None if separator == " " else separator
        return Table(np.loadtxt((s for _, s in body), delimiter=delimiter, comments=None, ndmin=2))
    except ValueError:
        return None


def _parse_cells(
    body: list[Line],
    separator: str,
    text_columns: set[int],
    header: list[str] | None,
    options: Options,
) -> Table:
    rows = [(n, row) for n, line in body if (row := split_line(line, separator)) != header]
    widths = Counter(len(row) for _, row in rows)
    usual = widths.most_common(1)[0][0]
    numbers = (cell for _, row in rows for i, cell in enumerate(row) if i not in text_columns)
    decimal = options.decimal or decimal_mark(numbers, separator)
    options.check_unpacked(len(rows) * max(widths))  # one long line among many short ones

    table = Table(np.full((len(rows), max(widths)), np.nan))
    for values, (number, row) in zip(table.values, rows, strict=True):
        try:
            values[: len(row)] = [
                np.nan if i in text_columns else to_number(cell, decimal)
                for i, cell in enumerate(row)
            ]
        except ValueError as error:
            raise ReadError(f"Line {number}: {error} Correct it or remove the line.") from None
        if len(row) != usual and table.uneven is None:
            table.uneven = f"Line {number} has {len(row)} values where most lines have {usual}"
    for i in text_columns:
        table.text[i] = np.array([row[i] if i < len(row) else "" for _, row in rows])
    return table
