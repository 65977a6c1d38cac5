"""The look that all figures share. Nothing here touches pyplot or matplotlib's global settings."""

import textwrap

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from rp_torch.data import Raster
from rp_torch.models import Model
from rp_torch.models.parts import parts_of

__all__ = ["MODEL_COLOURS", "PALETTE", "make_figure", "shades"]

#: Okabe and Ito's eight colours, which colour-blind readers can tell apart.
PALETTE = {
    "blue": "#0072B2",
    "vermilion": "#D55E00",
    "green": "#009E73",
    "orange": "#E69F00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "yellow": "#F0E442",
    "black": "#000000",
}

#: A model family has the same colour in every figure. There are more families than the palette
#: has colours; the others are a grey and four from Paul Tol's colour-blind-safe "muted" scheme.
MODEL_COLOURS = {
    "data": PALETTE["black"],
    "independent": "#888888",
    "pairwise": PALETTE["orange"],
    "kpairwise": PALETTE["vermilion"],
    "synchrony": "#999933",
    "high_order": PALETTE["green"],
    "parity": PALETTE["purple"],
    "rp": PALETTE["blue"],
    "composite": PALETTE["sky"],
    "adapted": "#332288",
    "reshaped": "#882255",
    "mixture": "#117733",
}
_OTHER_MODELS = "#44AA99"
_CONFIG_NAMES = {
    "Independent": "independent",
    "Pairwise": "pairwise",
    "KPairwise": "kpairwise",
    "Synchrony": "synchrony",
    "HighOrder": "high_order",
    "Parity": "parity",
    "RPCircuit": "rp",
    "Composite": "composite",
    "AdaptedRP": "adapted",
    "ReshapedRP": "reshaped",
    "Mixture": "mixture",
}
_LABELS = {
    "rp": "RP",
    "kpairwise": "k-pairwise",
    "high_order": "high-order",
    "adapted": "adapted RP",
    "reshaped": "reshaped RP",
}


def activity_unit(raster: Raster, counts: bool = False) -> tuple[float, str]:
    """The factor and the unit with which a probability of firing in a bin is shown.

    It is a firing rate only for an expected count, or if no bin holds two spikes of one neuron.
    """
    if not raster.bin_size:
        return 1.0, "per bin"
    return (
        1 / raster.bin_size,
        "Hz" if counts or raster.counts is raster.patterns else "active bins/s",
    )


def make_figure(
    rows: int = 1, columns: int = 1, *, panel_size: tuple[float, float] = (3.8, 3.0)
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes as one flat list, row by row.

    `panel_size` is the width and height of one panel, in inches.
    """
    width, height = panel_size
    figure = Figure(figsize=(columns * width, rows * height), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.set_prop_cycle(color=list(PALETTE.values()))
    return figure, panels


def make_panel() -> tuple[Figure, Axes]:
    """A figure of the report. Its margins are fixed, as fitting them is most of the drawing."""
    figure, (axes,) = make_figure(panel_size=(3.6, 2.9))
    figure.set_layout_engine(None)
    figure.subplots_adjust(left=0.205, right=0.935, bottom=0.16, top=0.97)
    return figure, axes


def shades(n: int) -> list[str]:
    """Return `n` colours from dark to light, for curves that differ in one ordered quantity."""
    return [to_hex(colormaps["viridis"](0.85 * i / max(n - 1, 1))) for i in range(n)]


def name_of(model: object) -> str:
    """The config name of a built-in model, and the class name of any other."""
    if isinstance(model, Model) and (parts := parts_of(model)).energy is None:
        return type(model).__name__ if parts.covariates or parts.reach else "independent"
    return _CONFIG_NAMES.get(type(model).__name__, type(model).__name__)


def label_of(name: str) -> str:
    """What a legend calls the model with this config name."""
    return _LABELS.get(name, name)


def colour_of(name: str) -> str:
    return MODEL_COLOURS.get(name, _OTHER_MODELS)


def literal(text: object, width: int = 40) -> str:
    """A user's text, shortened in the middle, so that matplotlib draws it as it is written."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[-(width - 1) // 2 :]}"
    return text.replace("$", r"\$")


def draw_note(axes: Axes, text: str) -> None:
    """Put words in the place of a plot that cannot be drawn."""
    axes.set_axis_off()
    words = axes.text(0.5, 0.5, textwrap.fill(text, 38), ha="center", va="center", color="#555555")
    words.set(transform=axes.transAxes, parse_math=False, fontsize=9)
