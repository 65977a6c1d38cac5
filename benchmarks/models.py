"""Likelihood against time: the data file, plot and table of docs/choosing-a-model.md.

    RP_TORCH_DATA=... python benchmarks/models.py       # the page's rows: 15 minutes on two cores
    RP_TORCH_DATA=... python benchmarks/models.py --recordings retina --models pairwise auto

Each row replaces its namesake in docs/models.csv as soon as it is measured, and the page follows.
"""

import argparse
import csv
import os
import platform
import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from splits import reference_split

import rp_torch as rp
from rp_torch.selection import composite

DOCS = Path(__file__).parents[1] / "docs"
QUARTER = "a quarter, by Raster.split(seed=0)"
SPLITS = {  # the test patterns
    "visual_cortex": "100,000 at random; another 100,000 train",
    "retina": "every third repeat of the movie",
    "retina_movie": "an unseen third of the movie, in every repeat",
    "hippocampus": "every fourth of 40 blocks in time",
}
FILES = {  # the file in RP_TORCH_DATA, and how to read it
    "mouse_cortex": ("data_mouse_visual_responding.mat", {"neuron_axis": 0}),
    "songbird": ("songbird_spikes.txt", {}),
    "example15": ("example15.mat", {}),
    "example15_temporal": ("example15_spatiotemporal.mat", {}),
    "reaches": ("ex1_spikecounts.mat", {}),
    "synapticonn": ("all_unit.mat", {}),
    "nwb": ("sub-4_ses-4_ecephys+image.nwb", {}),
    "neuropixels": ("phy", {"sample_rate": 30_000}),
}
MODELS: dict[str, Callable[[rp.Raster], rp.EnergyModel] | None] = {
    "independent": lambda data: rp.Independent(data.n_neurons),
    "pairwise": lambda data: rp.Pairwise(data.n_neurons),
    "kpairwise": lambda data: rp.KPairwise(data.n_neurons),
    "composite": lambda data: composite(data.n_neurons, seed=0),
    "random": lambda data: rp.RPCircuit(data.n_neurons, seed=0),
    "from_data": lambda data: rp.RPCircuit.from_data(data, seed=0),
    "adapted": lambda data: rp.AdaptedRP(data.n_neurons, 2000, seed=0),
    "reshaped": lambda data: rp.ReshapedRP(data.n_neurons, seed=0),
    "small_mixture": lambda data: rp.Mixture(data.n_neurons, 64, seed=0),
    "mixture": lambda data: rp.Mixture(data.n_neurons, 256, n_members=8, seed=0),
    "auto": None,
}
PAGE = {  # the rows that are measured by default
    "songbird": "independent random from_data mixture auto",
    "visual_cortex": "independent kpairwise random from_data adapted mixture auto",
    "retina": "independent kpairwise random from_data adapted mixture auto",
    "retina_movie": "independent kpairwise mixture auto",
    "hippocampus": "independent from_data mixture auto",
}

Row = dict[str, str]
Rows = dict[tuple[str, str], Row]  # by recording and model


def load(name: str) -> tuple[rp.Raster, rp.Raster]:
    if name in FILES:
        path, options = FILES[name]
        return rp.load_raster(Path(os.environ["RP_TORCH_DATA"]) / path, **options).split(seed=0)
    train, test = reference_split(name)
    if name == "retina_movie":
        # Validation must ask what the test asks, so a "trial" is a stretch of the movie.
        frames = len(train) // 297
        train = rp.Raster(train.patterns, trials=np.arange(len(train)) % frames * 12 // frames)
        # The test's error is taken over frames, since repeats of one frame are alike.
        test = rp.Raster(test.patterns, trials=np.arange(len(test)) % (953 - frames))
    return train, test


def processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = match[1] if (match := re.search(r"model name\s*: (.*)", text)) else platform.machine()
    capability = torch.backends.cpu.get_cpu_capability()
    return f"{name}, {capability}, {torch.get_num_threads()} threads"


def measure(name: str, train: rp.Raster, test: rp.Raster) -> Row:
    """Seconds include wiring and normalization. Warnings become the row's notes."""
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if make := MODELS[name]:
            rp.fit(model := make(train), train, seed=0, progress=False)
        else:
            model = rp.autofit(train, seed=0, progress=False)
    seconds = time.perf_counter() - started
    result = rp.evaluate(model, test)
    notes = [str(w.message).split(". ")[0] for w in caught if issubclass(w.category, UserWarning)]
    return {
        "bits": f"{result.bits_per_pattern:.3f}",
        "stderr": f"{result.stderr:.3f}",
        "seconds": f"{seconds:.2f}",
        "parameters": str(sum(parameter.numel() for parameter in model.parameters())),
        "chosen": "" if make else model.search.chosen,
        "warnings": "; ".join(notes),
        "processor": processor(),
    }


def by_recording(rows: Rows) -> dict[str, dict[str, Row]]:
    """The rows of the page's recordings, by model."""
    found = {r: {m: rows[r, m] for m in MODELS if (r, m) in rows} for r in PAGE}
    return {recording: models for recording, models in found.items() if models}


def table(rows: Rows) -> str:
    def cell(row: Row | None) -> str:
        if row is None:
            return ""
        mark = "†" * bool(row["warnings"])
        return f"{float(row['bits']):.2f}{mark} ({float(row['seconds']):.0f})".replace("-", "−")

    shown = by_recording(rows)
    models = [m for m in MODELS if any(m in found for found in shown.values())]
    lines = [["Recording, neurons", "Test patterns", *models], ["---"] * 2 + ["--:"] * len(models)]
    for recording, found in shown.items():
        first = next(iter(found.values()))
        name = f"{recording}, {int(first['neurons']):,}"
        lines.append([name, first["split"], *(cell(found.get(model)) for model in models)])
    every = [row for found in shown.values() for row in found.values()]
    caption = (
        f"Test bits per pattern (seconds) on {'; '.join(sorted({r['processor'] for r in every}))}."
    )
    caption += " † The fit warned; the data file says of what." * any(r["warnings"] for r in every)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{caption}\n"


def plot(rows: Rows) -> Figure:
    shown = {r: found for r, found in by_recording(rows).items() if "independent" in found}
    figure, handles = Figure((9, 5.4), layout="constrained"), {}
    for index, (recording, found) in enumerate(shown.items()):
        axes, floor = figure.add_subplot(2, 3, index + 1), found.pop("independent")
        for model, row in found.items():
            kind, gain = list(MODELS).index(model), float(row["bits"]) - float(floor["bits"])
            style = {"marker": ".<^vsoD>XP*"[kind], "color": f"C{kind - 1}", "markersize": 8}
            (handles[model],) = axes.plot(float(row["seconds"]), gain, linestyle="", **style)
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.set(xscale="log", xlim=(0.3, 400))
        axes.set_title(f"{recording}, {int(floor['neurons']):,} neurons", fontsize=10)
        axes.margins(y=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("seconds to fit and normalize", fontsize=10)
    figure.supylabel("test bits per pattern above independent neurons", fontsize=10)
    names = [model for model in MODELS if model in handles]
    figure.legend(
        [handles[m] for m in names], names, loc="outside upper center", ncols=7, frameon=False
    )
    return figure


def publish(rows: Rows, docs: Path) -> None:
    with (docs / "models.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(next(iter(rows.values()))), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows.values())
    plot(rows).savefig(docs / "figures" / "models.png", dpi=110)
    page = docs / "choosing-a-model.md"
    before, start, _, end, after = re.split(r"(<!-- .*table.* -->\n)", page.read_text("utf-8"))
    page.write_text(f"{before}{start}\n{table(rows)}\n{end}{after}", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--recordings", nargs="*", choices=[*SPLITS, *FILES], default=list(PAGE))
    parser.add_argument("--models", nargs="+", choices=list(MODELS))
    parser.add_argument("--docs", type=Path, default=DOCS, help="the folder to update")
    args = parser.parse_args()
    if "RP_TORCH_DATA" not in os.environ and set(args.recordings) & set(FILES):
        parser.error(f"Set RP_TORCH_DATA, or choose --recordings from {', '.join(SPLITS)}.")

    with (args.docs / "models.csv").open(newline="", encoding="utf-8") as file:
        rows = {(row["recording"], row["model"]): row for row in csv.DictReader(file)}
    if args.recordings:  # the kernels load, or compile, off the clock
        for model in ("from_data", "small_mixture"):
            measure(model, *rp.data.synthetic(24, 400, seed=0).split(seed=0))
    for recording in args.recordings:
        train, test = load(recording)
        facts = {"neurons": str(train.n_neurons), "split": SPLITS.get(recording, QUARTER)}
        for model in args.models or PAGE.get(recording, PAGE["songbird"]).split():
            row = {"recording": recording, "model": model} | facts | measure(model, train, test)
            rows[recording, model] = row
            print(*row.values(), sep=" | ", flush=True)
            publish(rows, args.docs)
    publish(rows, args.docs)


if __name__ == "__main__":
    main()
