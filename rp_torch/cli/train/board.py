"""A run's last entries in TensorBoard: its keys, its scores and its figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter
from torch.utils.tensorboard.summary import hparams, scalar


def write_board(
    folder: Path,
    keys: dict[str, str | int | float],
    scores: Mapping[str, float],
    images: Sequence[Path],
    step: int,
) -> None:
    """Add an event file to `folder`. `images` are PNG files, which go in as they are."""
    # The first of these would fix the columns of HParams at this run's keys. Without it,
    # TensorBoard collects them from all runs.
    _, start, end = hparams(keys, dict(scores))
    summaries = [start, *(scalar(*score) for score in scores.items()), *map(_image, images), end]
    writer = FileWriter(str(folder))
    try:
        for summary in summaries:
            writer.add_summary(summary, step)
    finally:
        writer.close()


def _image(path: Path) -> Summary:
    with Image.open(path) as picture:
        width, height = picture.size
    image = Summary.Image(width=width, height=height, encoded_image_string=path.read_bytes())
    return Summary(value=[Summary.Value(tag=path.stem, image=image)])
