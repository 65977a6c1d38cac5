"""Words on a command line: reading values as they were typed, and writing them back.

A unit may be called 3.10 and a variable 007, so what a value means depends on its option. The
tables below say so for the options of `rp.load_raster`, for all the commands alike.
"""

import math
import re
import shlex
import sys
from pathlib import Path
from typing import TypeAlias

Value: TypeAlias = str | int | float | bool | list["Value"] | dict[str, "Value"] | None

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

TEXT = ("variable", "time_unit", "decimal", "encoding")  # one piece of text
NAMES = ("units", "labels", "columns", "clusters", "covariates")  # a name, or a list of names
TIMES = ("intervals", "trials", "events", "event_window")  # numbers, or the name of a variable
BY_COVARIATE = (  # one value for all covariates, or {name:value,...}
    "missing",
    "interpolation",
    "frame_rate",
    "covariate_time_unit",
    "covariate_offset",
    "min_likelihood",
)
TYPED = (*TEXT, *NAMES, *TIMES, *BY_COVARIATE)  # all other options are plain numbers

_QUOTED = re.compile(r"""\s*(['"])((?:\\.|(?!\1).)*)\1\s*(?=[,\]]|$)""")


def split(text: str) -> list[str]:
    """`text` cut at the commas that are outside brackets and quoted items."""
    items, depth, start, at = [], 0, 0, 0
    while at < len(text):
        if (at == start or text[at - 1] in "[,") and (quoted := _QUOTED.match(text, at)):
            at = quoted.end()
            continue
        depth += (text[at] in "[({") - (text[at] in "])}")
        if text[at] == "," and depth == 0:
            items.append(text[start:at])
            start = at + 1
        at += 1
    return [*items, text[start:]]


def number(text: str) -> int | float | None:
    """The finite number that `text` spells, if any."""
    for kind in (int, float):
        try:
            return kind(text) if math.isfinite(float(text)) else None
        except ValueError:
            continue
    return None


def read(option: str, text: str) -> Value:
    """The value of one of `TYPED`. A list is written `a,b` or `[a,b]`, and a dict `{a:b}`."""
    if option in TEXT:
        return text
    if len(items := split(text)) > 1:
        return _list(option, items)
    if quoted := _QUOTED.fullmatch(text):
        return quoted[2].replace(f"\\{quoted[1]}", quoted[1])
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        return _list(option, split(text[1:-1]))
    if option in ("covariates", *BY_COVARIATE) and text.startswith("{") and text.endswith("}"):
        pairs = (item.partition(":") for item in split(text[1:-1]) if item.strip())
        return {name.strip(): read(option, value.strip()) for name, _, value in pairs}
    value = number(text)
    if option in NAMES and (str(value) != text or (option != "labels" and "." in text)):
        return text
    return text if value is None else value


def _list(option: str, items: list[str]) -> Value:
    values = [read(option, item) for item in items if item.strip()]
    if option == "units" and any(isinstance(value, str) for value in values):
        return [str(value) for value in values]  # beside names, 1 is a name and not a column
    return values


def written(value: Value | Path) -> str:
    """`value` in Hydra's grammar, which reads it back exactly."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{written(item)}' for key, item in value.items())}}}"
    if not isinstance(value, str | Path):
        return "null" if value is None else str(value).lower()
    text = str(value)
    is_plain = re.fullmatch(r"[A-Za-z_/][\w./-]*", text, re.ASCII)
    if is_plain and text.lower() not in ("null", "true", "false", "inf", "nan"):
        return text
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def setting(key: str, value: Value | Path) -> str:
    """The word that makes `rp-train` set `key` to exactly this value."""
    return f"{key}={written(value)}"


def command(*words: str) -> str:
    """`rp-train` with `words`, ready to paste into a shell."""
    program = ["python", sys.argv[0]] if sys.argv[0].endswith("train.py") else ["rp-train"]
    return shlex.join([*program, *words])
