"""Spreadsheets, Parquet files and data frames as tables."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from rp_torch.data.errors import ReadError, require
from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import decode
from rp_torch.data.io.names import role_of
from rp_torch.data.io.tree import Table, Tree, Unreadable, as_tree
from rp_torch.data.options import Options
from rp_torch.data.patterns import Frame, frame_columns

BYTES_A_CELL = 8


def is_xlsx(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def read_xlsx(path: Path, options: Options) -> dict[str, Tree]:
    """The sheets that hold numbers, each read like the same rows in a text file."""
    with zipfile.ZipFile(path) as archive:  # which never unpacks more than a member declares
        options.check_unpacked(sum(member.file_size for member in archive.infolist()))
    openpyxl = require("openpyxl", "xlsx", "a spreadsheet")
    sheets: dict[str, Tree] = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # those stated are often wrong
            text = _as_text(sheet.iter_rows(values_only=True), options)
            try:
                sheets[sheet.title] = parse_table(text, options, separator="\t")
            except ReadError as error:
                if sum(map(str.isdigit, text[:10_000])) > 40:  # more than a page of notes has
                    sheets[sheet.title] = Unreadable(f"Sheet {sheet.title!r}: {error}")
    if not sheets:
        raise ReadError(
            "No sheet holds a table of numbers. If they are formulas, open and save the file in a "
            "spreadsheet program, which stores their values."
        )
    return sheets


def _as_text(rows: Iterable[Sequence[object]], options: Options) -> str:
    text, width = io.StringIO(), 1
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for count, row in enumerate(rows, 1):
        width = max(width, len(row))
        options.check_unpacked(count * width * BYTES_A_CELL)
        writer.writerow(" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row)
    return decode(text.getvalue().encode(), "utf-8")


def read_parquet(path: Path, options: Options) -> Tree:
    parquet = require("pyarrow.parquet", "parquet", "a Parquet file")
    with path.open("rb") as handle:
        file = parquet.ParquetFile(handle)
        options.check_unpacked(file.metadata.num_rows * file.metadata.num_columns * BYTES_A_CELL)
        table = file.read()
    columns = {name: table[name].to_numpy() for name in table.column_names}
    index: dict[str, np.ndarray] = {}
    for level in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, dict):  # a range, of which only the ends and the step are stored
            values = level["start"] + level["step"] * np.arange(len(table))
            name = level["name"]
        elif level in columns:
            is_named = not level.startswith("__index_level_")
            name, values = (level, columns[level]) if is_named else (None, columns.pop(level))
        else:
            continue
        if (name := name or _unnamed_index(values, columns)) is not None:
            index[str(name)] = columns.get(name, values)
    # An index comes first, as it does in CSV, unless `columns` counts the stored columns.
    columns = index | columns if options.columns is None else columns | index
    return _from_columns(list(columns), list(columns.values()))


def _unnamed_index(values: np.ndarray, columns: dict[str, np.ndarray]) -> str | None:
    """The heading for a pandas index that has none; None if it only numbers the rows."""
    if _is_nested(list(columns.values())):
        return "id"
    return {"m": "time", "f": "", "O": ""}.get(values.dtype.kind)


def read_frame(frame: Frame) -> Tree:
    """A table or, if a column holds an array in each row, a struct of the columns."""
    names, columns = list(map(str, frame.columns)), frame_columns(frame)
    index = getattr(frame, "index", None)
    levels = [name for name in getattr(index, "names", ()) if name and name not in names]
    if index is not None and any(role_of(str(name)) in ("unit", "time") for name in levels):
        names = [*map(str, levels), *names]
        columns = [*(np.asarray(index.get_level_values(name)) for name in levels), *columns]
    elif _is_nested(columns) and index is not None and "id" not in names:
        names, columns = [*names, "id"], [*columns, np.asarray(index)]
    elif index is not None and np.asarray(index).dtype.kind == "m":  # as in MATLAB's timetable
        names, columns = ["time", *names], [np.asarray(index), *columns]
    return _from_columns(names, columns)


def _from_columns(names: list[str], columns: list[np.ndarray]) -> Tree:
    if not columns or not len(columns[0]):
        return Unreadable("The table is empty. Check where it came from.")
    columns = [c / np.timedelta64(1, "s") if c.dtype.kind == "m" else c for c in columns]
    if _is_nested(columns):
        return {name: as_tree(column) for name, column in zip(names, columns, strict=True)}
    return Table.from_columns(names, columns)


def _is_nested(columns: list[np.ndarray]) -> bool:
    return any(c.dtype == object and any(np.ndim(cell) for cell in c[:100]) for c in columns)
