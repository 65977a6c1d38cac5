"""What a page is made of: sections, and the panels in them."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from matplotlib.figure import Figure

from rp_torch.checks import warn
from rp_torch.report.misses import Check
from rp_torch.report.verdict import Finding

if TYPE_CHECKING:
    import pandas as pd


class Panel(NamedTuple):
    """A figure on the page, or the `note` in its place. Its `name` is that of its file."""

    name: str
    title: str
    caption: str
    figure: Figure | None = None
    png: bytes = b""
    note: str = ""
    check: Check | None = None

    def __reduce__(self) -> tuple[type["Panel"], tuple[object, ...]]:
        """Another process gets the picture without the figure, which cannot be pickled."""
        return Panel, tuple(self._replace(figure=None))


class Section(NamedTuple):
    """A heading with its panels, or with a `listing` of text. Its `findings` join the verdict."""

    title: str
    panels: Sequence[Panel] = ()
    findings: Sequence[Finding | None] = ()
    is_wide: bool = True  # whether each panel takes the width of the page
    listing: str = ""
    note: str = ""
    tables: Mapping[str, "pd.DataFrame"] = {}  # by the name of each one's file
    method: str = ""  # its sentences for a paper's Methods


def draw_panel(
    name: str,
    title: str,
    caption: str,
    plot: Callable[[], Figure],
    check: Callable[[], Check | None] = lambda: None,
    dpi: int = 120,
) -> Panel:
    """The panel of `plot`. Whatever goes wrong with one figure, the rest of the page is wanted."""
    try:
        figure, png = plot(), io.BytesIO()
        if not (axes := figure.axes[0]).axison:  # the plot has left a note in its own place
            return Panel(name, title, caption, note=axes.texts[-1].get_text())
        figure.savefig(png, format="png", dpi=dpi)
        return Panel(name, title, caption, figure, png.getvalue(), check=check())
    except Exception as error:
        note = f"The figure “{title}” could not be drawn. {type(error).__name__}: {error}"
        warn(note)
        return Panel(name, title, caption, note=note)
