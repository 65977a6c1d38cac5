"""What an experiment hands back, and how it is written to a run folder."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Result:
    """An experiment's figure, the numbers behind it, and a few plain words for the terminal."""

    figure: Figure
    numbers: dict[str, Any]
    summary: str

    def save(self, folder: str | Path, name: str) -> None:
        """Write `NAME.json` and `figures/NAME.png` into `folder`.

        The numbers go first, so that a figure that cannot be drawn does not lose the results.
        Tensors and arrays become lists; NaN and infinity, which JSON lacks, become null.
        """
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        text = json.dumps(_plain(self.numbers), indent=2)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        (folder / "figures").mkdir(exist_ok=True)
        self.figure.savefig(folder / "figures" / f"{name}.png")


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
