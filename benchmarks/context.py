"""Patterns given their past, in test bits per pattern on the public recordings.

    python benchmarks/context.py glm autofit energy scaling [--datasets retina ...]
    python benchmarks/context.py nemos --datasets head_direction --peer-python VENV/bin/python

glm: `Conditional(None, History(n))`. autofit: `autofit(given=["past"])`. energy: what an RP circuit
and a k-pairwise energy add under `History(n)`. scaling: time and memory at ten times the length.
nemos: the same GLM by NeMoS, side by side; it needs a Python in which `nemos` is installed.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter as now

import numpy as np

import rp_torch as rp
from rp_torch.models.drives.base import Context

DATASETS = ["head_direction", "visual_cortex", "retina", "hippocampus"]
NEMOS = """
import sys, time
import nemos, numpy as np

data = np.load(sys.argv[1])
counts, spikes, test_counts, test_spikes = (data[f"arr_{k}"] for k in range(4))
glm = nemos.glm.PopulationGLM(
    observation_model="Bernoulli", regularizer="Ridge", regularizer_strength=1e-5,
    solver_name="LBFGS",
)
started = time.perf_counter()
weights = np.asarray(glm.fit(counts, spikes).coef_)
seconds = time.perf_counter() - started
logits = test_counts @ weights + np.asarray(glm.intercept_)
nats = (logits * test_spikes - np.logaddexp(0, logits)).sum(1, dtype=float).mean()
print(nats / np.log(2), seconds)
"""


def split_in_time(name: str) -> tuple[rp.Raster, rp.Raster]:
    """Every third repeat of the retina's movie, or every fourth of 40 blocks, is for testing."""
    raster = rp.data.load_dataset(name)
    index = np.arange(len(raster))
    test = raster.runs % 3 == 2 if name == "retina" else index * 40 // len(raster) % 4 == 3
    return raster[~test], raster[test]


def fitted(train: rp.Raster, energy: rp.EnergyModel | None = None) -> tuple[rp.Conditional, float]:
    started = now()
    model = rp.Conditional(energy, rp.drives.History(train.n_neurons))
    rp.fit(model, train, seed=0, progress=False)
    return model, now() - started


def score(model: rp.Conditional, test: rp.Raster) -> str:
    result = rp.evaluate(model, test)
    return f"{result.bits_per_pattern:.3f} ± {result.stderr:.3f} bits"


def glm(train: rp.Raster, test: rp.Raster, _: argparse.Namespace) -> str:
    model, seconds = fitted(train)
    return f"{score(model, test)} in {seconds:.1f} s"


def autofit(train: rp.Raster, test: rp.Raster, options: argparse.Namespace) -> str:
    model = rp.autofit(train, 0, given=["past"], time_budget=options.budget, progress=False)
    return f"{score(model, test)} in {model.search.seconds:.0f} s\n{model.search}"


def energy(train: rp.Raster, test: rp.Raster, _: argparse.Namespace) -> str:
    n, plain, lines = train.n_neurons, fitted(train)[0], []
    for candidate in (rp.RPCircuit(n, 1000, seed=0), rp.KPairwise(n)):
        model, seconds = fitted(train, candidate)
        gain, error = rp.evaluation.compare(model, plain, test)
        lines += [
            f"{type(candidate).__name__} adds {gain:.3f} ± {error:.3f} bits ({seconds:.0f} s)"
        ]
    return "; ".join(lines)


def scaling(train: rp.Raster, test: rp.Raster, _: argparse.Namespace) -> str:
    """A fit's steps and a score, on a tenth of the training bins and on all of them."""
    times = []
    for part in (train[: len(train) // 10], train):
        model = rp.Conditional(None, rp.drives.History(train.n_neurons))
        report, started = rp.fit(model, part, seed=0, progress=False), now()
        model.log_prob(part)
        times.append([report.seconds, report.seconds / report.iterations, now() - started])
    fit, step, scoring = np.divide(*times[::-1])
    return f"ten times the bins: fit × {fit:.1f}, a step × {step:.1f}, log_prob × {scoring:.1f}"


def nemos(train: rp.Raster, test: rp.Raster, options: argparse.Namespace) -> str:
    model, ours = fitted(train)
    arrays = []
    for part in (train, test):  # NeMoS is handed the counts, so making them costs it nothing
        counts = model.drives[0].counts(Context.of(part), np.arange(len(part)))
        arrays += [counts.reshape(len(part), -1), part.patterns.float().numpy()]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "data.npz", *arrays)
        output = subprocess.check_output([options.peer_python, "-c", NEMOS, path], text=True)
    bits, theirs = map(float, output.split()[-2:])
    return (
        f"{score(model, test)} in {ours:.1f} s; NeMoS {bits:.3f} bits in {theirs:.1f} s, "
        f"{theirs / ours:.1f} times as long"
    )


PARTS = {part.__name__: part for part in (glm, autofit, energy, scaling, nemos)}
DEFAULTS = {"energy": DATASETS[:2], "scaling": DATASETS[3:], "nemos": DATASETS[:1]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--datasets", nargs="+", choices=DATASETS)
    parser.add_argument("--budget", type=float, default=280, help="seconds for each autofit")
    parser.add_argument("--peer-python", default=sys.executable)
    options = parser.parse_args()
    fitted(rp.data.synthetic(8, 500))  # loads the kernels
    for part in options.parts:
        for name in options.datasets or DEFAULTS.get(part, DATASETS):
            print(f"{part}, {name}: {PARTS[part](*split_in_time(name), options)}", flush=True)
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
