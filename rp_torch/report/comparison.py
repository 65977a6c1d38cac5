"""Several runs side by side."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from matplotlib.axes import Axes

from rp_torch.report.style import MODEL_COLOURS, colour_of, draw_note, literal


def plot_comparison(axes: Axes, rows: Iterable[Mapping[str, Any]]) -> None:
    """Each run's test likelihood with its standard error, the best on top.

    A row has a `label`, the config name of its `model`, and the keys of `metrics.json`. A run
    that did not converge gets a hollow marker, and one with no likelihood gets a remark. Allow
    about 0.3 inches of height for each row.
    """
    runs = sorted(rows, key=lambda row: -_number(row, "test_bits_per_pattern", -math.inf))
    runs.sort(key=lambda row: bool(row.get("counts")))  # their likelihoods are of other data
    if all(math.isnan(_number(row, "test_bits_per_pattern")) for row in runs):
        draw_note(axes, "No run has a test likelihood to compare.")
        return
    beside: dict[str, Any] = {"xycoords": ("axes fraction", "data"), "va": "center", "fontsize": 8}
    baselines = {}
    for place, row in enumerate(runs):
        bits, colour = _number(row, "test_bits_per_pattern"), colour_of(str(row.get("model")))
        if math.isnan(bits):
            axes.annotate("no result", (1.02, place), color="#555555", **beside)
            continue
        converged = row.get("converged") is not False
        axes.errorbar(
            bits,
            place,
            xerr=_number(row, "test_bits_stderr", 0.0),
            fmt="o",
            color=colour,
            markerfacecolor=colour if converged else "white",
        )
        remark = f"{bits:.3f}".replace("-", "−") + ("" if converged else ", not converged")
        remark += ", of counts" * bool(row.get("counts"))
        axes.annotate(remark, (1.02, place), **beside)
        if not math.isnan(baseline := _number(row, "independent_bits_per_pattern")):
            baselines[place] = baseline

    # Runs on different data or splits have different baselines, so each row has its own mark.
    if baselines:
        low, high = ([place + side for place in baselines] for side in (-0.5, 0.5))
        grey = MODEL_COLOURS["independent"]
        label = "independent neurons"
        axes.vlines(list(baselines.values()), low, high, grey, linewidth=1, label=label)
        axes.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1))
    labels = [literal(row.get("label") or row.get("model", "run"), 48) for row in runs]
    axes.set_yticks(range(len(runs)), labels, fontsize=8)
    axes.set(ylim=(len(runs) - 0.5, -0.5), xlabel="test log-likelihood (bits per pattern)")
    axes.locator_params(axis="x", nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)


def _number(row: Mapping[str, Any], key: str, otherwise: float = math.nan) -> float:
    value = row.get(key)
    return float(value) if isinstance(value, Real) and math.isfinite(value) else otherwise
