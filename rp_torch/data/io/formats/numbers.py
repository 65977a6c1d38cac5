"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

from rp_torch.data.errors import ReadError

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_WORDS = {"true": 1.0, "false": 0.0}
_EXPONENT = r"([eE][+-]?\d+)?"
_SPELLINGS = {  # by decimal mark, with or without marks between thousands
    ".": re.compile(rf"[+-]?(([1-9]\d{{0,2}}([,' ]\d{{3}})+|\d+)(\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?(([1-9]\d{{0,2}}([.' ]\d{{3}})+|\d+)(,\d+)?|,\d+){_EXPONENT}"),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    spelled = any(spelling.fullmatch(cell) for spelling in _SPELLINGS.values())
    return spelled or cell.lower().lstrip("+-") in ("inf", "infinity", *_WORDS)


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell, or NaN if it is empty."""
    if cell.isdecimal():
        return float(cell)
    if _SPELLINGS[decimal].fullmatch(cell):
        return float(re.sub("[,' ]" if decimal == "." else "[.' ]", "", cell).replace(",", "."))
    if is_missing(cell):
        return float("nan")
    if cell.lower() in _WORDS:
        return _WORDS[cell.lower()]
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    raise ReadError(f"{cell[:40]!r} is not a number with the decimal mark {decimal!r}.")


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and "," in cell:
                doubtful = cell
    if doubtful is not None and separator != ";":
        raise ReadError(
            f"The comma in {doubtful!r} may mark decimals or thousands. Give decimal=',' or "
            "decimal='.'.",
            "decimal",
        )
    return "." if doubtful is None else ","
