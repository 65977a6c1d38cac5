"""Keeping a user's text as text."""

from typing import TypeVar

Cell = TypeVar("Cell")


def as_text_cell(value: Cell) -> Cell | str:
    """`value` for a CSV cell, with an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
