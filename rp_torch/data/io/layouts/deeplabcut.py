"""DeepLabCut's tables of poses: a row for each frame, and x, y and a likelihood for each point.

The columns are headed by a scorer, perhaps an individual, a body part and a coordinate. A CSV file
has a row for each of these, and an HDF5 file holds them as pandas stores a data frame.
"""

import io
import pickle
import re
from typing import NoReturn

import numpy as np

from rp_torch.data.alignment import Covariate
from rp_torch.data.errors import ReadError, decoding
from rp_torch.data.io.formats.delimited import parse_table, split_line
from rp_torch.data.io.source import Source
from rp_torch.data.io.tree import Node, steps
from rp_torch.data.units import abridge

Frame = tuple[np.ndarray, list[tuple[str, ...]], np.ndarray]  # frame numbers, headings, values
_HEADER = re.compile(
    r'^[ "]*scorer[ "]*([,;\t|]).*\n\s*(?:.*\n\s*){1,2}?[ "]*coords[ "]*\1.*\n',
    re.MULTILINE | re.IGNORECASE,
)


def read_poses(source: Source, wanted: str, *, as_one: bool) -> dict[str, Covariate] | None:
    """The point or coordinate `wanted`, as in `nose` or `mouse1.nose.x`, or else every point.

    Returns None if the file is not DeepLabCut's.
    """
    frame = _from_text(source) if source.root is None else _from_hdf5(source.root)
    if frame is None:
        return None
    frames, headings, values = frame
    points: dict[str, dict[str, np.ndarray]] = {}
    for (_, *point, coordinate), column in zip(headings, values.T, strict=True):
        points.setdefault(".".join(point), {})[coordinate.lower()] = column.astype(np.float64)

    def covariate(point: str, axes: str = "xyz") -> Covariate:
        columns = [points[point][axis] for axis in axes if axis in points[point]]
        return Covariate(
            np.column_stack(columns) if len(columns) > 1 else columns[0],
            frames,
            counts_frames=True,
            likelihood=points[point].get("likelihood", np.ones(len(frames))),
        )

    if not wanted and (len(points) == 1 or not as_one):
        return {point: covariate(point) for point in points}
    choices = {point: (point, "xyz") for point in points}
    choices |= {f"{p}.{axis}": (p, axis) for p in points for axis in "xyz" if axis in points[p]}
    path = steps(wanted)
    matches = [name for name in choices if path and steps(name)[-len(path) :] == path]
    if len(matches) != 1:
        raise ReadError(
            f"Name one of its points {abridge(list(points), 30)} in covariates, as in "
            f"'{source.path.name}:{next(iter(points))}'.",
            "covariates",
        )
    return {wanted: covariate(*choices[matches[0]])}


def _from_text(source: Source) -> Frame | None:
    if (header := _HEADER.search(source.text[:1_000_000])) is None:
        return None
    rows = [split_line(line, header[1])[1:] for line in header[0].splitlines()]
    rows = [row for row in rows if row]
    blank = "\n" * source.text.count("\n", 0, header.end())  # so that errors name the right line
    table = parse_table(blank + source.text[header.end() :], source.options, header[1])
    widths = {len(row) for row in rows} | {table.values.shape[1] - 1}
    if (
        table.text
        or table.header
        or len(widths) > 1
        or not _are_poses(list(zip(*rows, strict=True)))
    ):
        raise ReadError(
            "Expected a frame number and a value for each of DeepLabCut's headings in every row. "
            "Give the file that its analysis of a video wrote.",
            "covariates",
        )
    return table.values[:, 0], list(zip(*rows, strict=True)), table.values[:, 1:]


def _from_hdf5(root: Node) -> Frame | None:
    """pandas has two layouts: a `table` of records, and the `fixed` one of plain arrays."""
    for group in root.members.values():
        parts = group.members
        with decoding("DeepLabCut"):
            if "table" in parts and group.attribute("pandas_type") == "frame_table":
                listed = parts["table"].attribute("values_block_0_kind") or "N."
                headings = _PlainUnpickler(io.BytesIO(listed.encode())).load() or []
                if _are_poses(headings):
                    records = parts["table"].read()
                    return records["index"], headings, records["values_block_0"]
            elif "block0_items_level2" in parts:
                levels = [
                    parts[key].read()[parts[key.replace("level", "label")].read()].tolist()
                    for key in sorted(parts)
                    if key.startswith("block0_items_level")
                ]
                if _are_poses(headings := list(zip(*levels, strict=True))):
                    return (
                        parts["axis1"].read(),
                        headings,
                        np.asarray(parts["block0_values"].read()),
                    )
    return None


def _are_poses(headings: list[tuple[str, ...]]) -> bool:
    are_nested = all(isinstance(heading, tuple) and len(heading) > 2 for heading in headings)
    return are_nested and {"x", "y"} <= {heading[-1] for heading in headings}


class _PlainUnpickler(pickle.Unpickler):
    """Reads lists, tuples and text. It can name no class or function, and so runs no code."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ReadError("Its headings are pickled objects, which are not loaded. Save it as CSV.")
