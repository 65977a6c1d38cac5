"""The text that Octave's `save` writes by default, as a tree.

Each value follows lines of `# key: value`, which give its name, its type and its size.
"""

import math
import re

import numpy as np
from scipy import sparse

from rp_torch.data.errors import damaged
from rp_torch.data.io.tree import Tree, Unreadable, cells
from rp_torch.data.options import Options

_KEYWORD = re.compile(r"[#%] *(\w+): *(.*?)[\s,;]*")
_NUMERIC = re.compile(r"(float |u?int\d+ |null_)?(scalar|matrix)|bool( matrix)?")


def is_octave(text: str) -> bool:
    return bool(re.search(r"(?m)^[#%] name: .*\n+[#%] type: ", text[:2000]))


def read_octave(text: str, options: Options) -> dict[str, Tree]:
    parser = _Parser(text, options)
    variables = {}
    while parser.seek_name():
        name, variables[name] = parser.variable()
    return variables


class _Parser:
    def __init__(self, text: str, options: Options) -> None:
        self.lines, self.at, self.options = text.split("\n"), 0, options

    def seek_name(self) -> bool:
        """Go to the next value, if there is one."""
        while self.at < len(self.lines) and self._peek()[0] != "name":
            self.at += 1
        return self.at < len(self.lines)

    def variable(self) -> tuple[str, Tree]:
        if not self.seek_name():
            raise damaged("Octave", "it ends within a cell array or struct")
        name, kind = self._take("name"), self._take("type").removeprefix("global ")
        if _NUMERIC.fullmatch(kind):
            return name, self._array()
        if kind == "lazy_index":  # what `find` returns: the matrix follows under a name of its own
            return name, self.variable()[1]
        if kind.endswith("string"):
            return name, self._strings()
        if kind.endswith("range"):
            base, limit, step = self._numbers()[:3]
            count = max(0, math.floor((limit - base) / step + 1e-9) + 1) if step else 0
            self.options.check_unpacked(8 * count)
            return name, (base + step * np.arange(count))[None]
        if kind in ("sparse matrix", "sparse bool matrix"):
            count, shape = int(self._take("nnz")), self._shape()[0]
            rows, columns, values = self._numbers(3 * count).reshape(-1, 3).T
            places = (rows.astype(np.int64) - 1, columns.astype(np.int64) - 1)
            return name, sparse.coo_array((values, places), shape=shape)
        if kind == "cell":
            shape = self._shape()[0]
            items = [self.variable()[1] for _ in range(math.prod(shape))]
            return name, cells(items).reshape(shape, order="F")
        if kind in ("struct", "scalar struct"):
            shape = self._shape()[0]
            fields = dict(self.variable() for _ in range(int(self._take("length"))))
            if kind == "scalar struct" or not fields:
                return name, fields
            records = zip(*(column.flat for column in fields.values()), strict=True)
            return name, cells([dict(zip(fields, r, strict=True)) for r in records]).reshape(shape)
        while self.at < len(self.lines) and self._peek()[0] not in ("name", "length"):
            self.at += 1
        if self._peek()[0] == "length":  # an object's fields, or what a function captured
            for _ in range(int(self._take("length"))):
                self.variable()
        return name, Unreadable(f"{name} is an Octave {kind}. Save it as a real matrix or cells.")

    def _peek(self) -> tuple[str, str]:
        match = _KEYWORD.fullmatch(self.lines[self.at]) if self.at < len(self.lines) else None
        return (match[1], match[2]) if match else ("", "")

    def _take(self, keyword: str) -> str:
        while self.at < len(self.lines) and not self.lines[self.at].strip():
            self.at += 1
        found, value = self._peek()
        if found != keyword:
            raise damaged("Octave", f"line {self.at + 1} should give the {keyword}")
        self.at += 1
        return value

    def _shape(self) -> tuple[tuple[int, ...], bool]:
        """The size, and whether the values follow row by row and not down the columns."""
        if self._peek()[0] == "rows":
            return (int(self._take("rows")), int(self._take("columns"))), True
        if self._peek()[0] != "ndims":
            return (1, 1), True
        self.at += 2
        return tuple(map(int, self.lines[self.at - 1].split())), False

    def _numbers(self, count: int | None = None) -> np.ndarray:
        start = self.at
        self.seek_name()
        lines = (line for line in self.lines[start : self.at] if line[:1] not in ("#", "%"))
        words = " ".join(lines).replace("NA", "nan").split()
        if count is not None and len(words) != count:
            raise damaged("Octave", f"{len(words)} values follow line {start}, not {count}")
        return np.array(words, dtype=np.float64)

    def _array(self) -> np.ndarray:
        shape, by_rows = self._shape()
        return self._numbers(math.prod(shape)).reshape(shape, order="C" if by_rows else "F")

    def _strings(self) -> Tree:
        if self._peek()[0] != "elements":
            return np.empty(0)
        rows = []
        for _ in range(int(self._take("elements"))):
            length, parts = int(self._take("length")), []
            while length >= 0:  # in bytes, with any line ends
                parts.append(self.lines[self.at])
                length, self.at = length - len(parts[-1].encode()) - 1, self.at + 1
                if len(parts) == 1 and not parts[0].isascii():  # whose bytes decoding has changed
                    break
            rows.append("\n".join(parts).rstrip())
        return rows[0] if len(rows) == 1 else np.array(rows, dtype=str)
