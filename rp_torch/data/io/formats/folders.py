"""A folder of files that each hold one variable or one unit, as a tree."""

import re
from pathlib import Path

import numpy as np

from rp_torch.data.errors import ReadError
from rp_torch.data.io.formats.delimited import parse_table
from rp_torch.data.io.formats.encodings import read_text
from rp_torch.data.io.formats.npy import read_npy
from rp_torch.data.io.tree import Tree
from rp_torch.data.options import Options
from rp_torch.data.units import natural_key


def read_folder(folder: Path, options: Options) -> dict[str, Tree]:
    """Its `.npy` files, and the text files that have a number in their name."""
    tree = {}
    for path in sorted(folder.glob("[!.]*.*"), key=lambda path: natural_key(path.name)):
        try:
            if path.suffix == ".npy":
                tree[path.stem] = read_npy(path)
            elif path.suffix in (".txt", ".csv") and re.search(r"\d", path.stem):
                text = read_text(path, options)
                tree[path.stem] = parse_table(text, options).values if text.strip() else np.empty(0)
        except ReadError as error:
            error.args = (f"{path.name}: {error}",)
            raise
    return tree
