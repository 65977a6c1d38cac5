"""Every model on every recording that suits it: the table in docs/choosing-a-model.md.

    RP_TORCH_DATA=... python benchmarks/models.py
    RP_TORCH_DATA=... python benchmarks/models.py --recordings retina --models mixture auto

Each row is saved as soon as it is measured, and a row that is already saved is not measured again.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path

import numpy as np
from splits import reference_split

import rp_torch as rp
from rp_torch.selection import composite

REFERENCE = ("visual_cortex", "retina", "retina_movie", "hippocampus")
FILES = {  # name: the file in RP_TORCH_DATA, and how to read it
    "example15": ("example15.mat", {}),
    "example15_temporal": ("example15_spatiotemporal.mat", {}),
    "reaches": ("ex1_spikecounts.mat", {}),
    "synapticonn": ("all_unit.mat", {}),
    "songbird": ("songbird_spikes.txt", {}),
    "nwb": ("sub-4_ses-4_ecephys+image.nwb", {}),
    "neuropixels": ("phy", {"sample_rate": 30_000}),
}
MODELS = {
    "independent": rp.Independent,
    "pairwise": rp.Pairwise,
    "kpairwise": rp.KPairwise,
    "rp": lambda n: rp.RPCircuit(n, seed=0),
    "composite": lambda n: composite(n, seed=0),
    "adapted": lambda n: rp.AdaptedRP(n, 1000, seed=0),
    "reshaped": lambda n: rp.ReshapedRP(n, seed=0),
    "mixture": lambda n: rp.Mixture(n, 256, n_members=8, seed=0),
    "auto": None,
}
MOST_NEURONS = {"pairwise": 400, "kpairwise": 400, "reshaped": 100}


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


def measure(name: str, train: rp.Raster, test: rp.Raster) -> dict:
    """Seconds include the normalization. Warnings become the row's notes."""
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if make := MODELS[name]:
            rp.fit(model := make(train.n_neurons), train, seed=0, progress=False)
        else:
            model = rp.autofit(train, seed=0, progress=False)
    seconds = time.perf_counter() - started
    result = rp.evaluate(model, test)
    notes = [str(w.message).split(". ")[0] for w in caught if w.category is UserWarning]
    return {
        "bits": result.bits_per_pattern,
        "stderr": result.stderr,
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "seconds": seconds,
        "notes": notes if make else [model.search.chosen, *notes],
    }


def line(recording: str, model: str, row: dict) -> str:
    return (
        f"| {recording} | {model} | {row['bits']:.3f} ± {row['stderr']:.3f} | "
        f"{row['parameters']:,} | {row['seconds']:.1f} | {'; '.join(row['notes'])} |"
    ).replace("| -", "| −")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    recordings = [*REFERENCE, *FILES]
    parser.add_argument("--recordings", nargs="+", choices=recordings, default=recordings)
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--rows", type=Path, default=Path("runs/models.jsonl"))
    parser.add_argument("--again", action="store_true", help="measure saved rows again")
    args = parser.parse_args()
    if "RP_TORCH_DATA" not in os.environ and set(args.recordings) & set(FILES):
        parser.error(f"Set RP_TORCH_DATA, or choose --recordings from {', '.join(REFERENCE)}.")

    args.rows.parent.mkdir(parents=True, exist_ok=True)
    args.rows.touch()
    rows = [] if args.again else map(json.loads, args.rows.read_text().splitlines())
    saved = {(row["recording"], row["model"]): row for row in rows}
    print("| Recording | Model | Test bits per pattern | Parameters | Seconds | Notes |")
    print("|---|---|--:|--:|--:|---|")
    for recording in args.recordings:
        train, test = load(recording)
        for model in args.models:
            if train.n_neurons > MOST_NEURONS.get(model, train.n_neurons):
                continue
            if (row := saved.get((recording, model))) is None:
                row = {"recording": recording, "model": model} | measure(model, train, test)
                with args.rows.open("a") as file:
                    file.write(json.dumps(row) + "\n")
            print(line(recording, model, row), flush=True)


if __name__ == "__main__":
    main()
