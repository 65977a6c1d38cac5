"""Sampling and fitting, as ratios to the baseline timed in the same run. Use an idle machine.

    python benchmarks/speed.py [--hippocampus]

A recording that is neither in RP_TORCH_DATA nor downloadable is replaced by a synthetic one.
"""

import argparse
import resource
import time
from collections.abc import Callable
from statistics import median

import baseline
import torch
from splits import reference_split

import rp_torch as rp


def split_or_stand_in(name: str, n_neurons: int) -> tuple[str, rp.Raster, rp.Raster]:
    try:
        return name, *reference_split(name)
    except (OSError, ValueError):
        return "synthetic", *rp.data.synthetic(n_neurons, 200_000).split(0.5, seed=0)


def per_second(work: Callable[[], object], amount: int) -> float:
    """The median rate of five runs of `work`, after one to warm up."""
    work()
    rates = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        rates.append(amount / (time.perf_counter() - start))
    return median(rates)


def baseline_rate(circuit: rp.RPCircuit) -> float:
    arrays = circuit.projection.to_dense(), circuit.threshold.theta, circuit.readout.weight.detach()
    return median(baseline.sweeps_per_second(*(a.numpy() for a in arrays)) for _ in range(3))


def sampling_rate(model: rp.EnergyModel, sampler: type) -> float:
    chains = sampler(model, 1024, seed=0)
    return per_second(lambda: chains.advance(500), 1024 * 500)


def describe(model: rp.EnergyModel, report: rp.FitReport, test: rp.Raster) -> str:
    verdict = "converged" if report.converged else "NOT converged"
    return f"{verdict}, {rp.evaluate(model, test).bits_per_pattern:.3f} test bits per pattern"


def compare(name: str, n_neurons: int) -> None:
    name, train, test = split_or_stand_in(name, n_neurons)
    circuit = rp.RPCircuit(n_neurons, 2000, seed=0)
    models = [circuit, rp.Pairwise(n_neurons), rp.KPairwise(n_neurons)]
    reports = [rp.fit(model, train, seed=0, progress=False) for model in models]
    unit = baseline_rate(circuit)
    print(f"\n{name}, {n_neurons} neurons. The baseline makes {unit:,.0f} sweeps a second.")
    for sampler in (rp.sampling.Gibbs, rp.sampling.Metropolis):
        rate = sampling_rate(circuit, sampler)
        print(
            f"  {sampler.__name__:<16}{rate / unit:6.1f} × baseline  ({rate:,.0f} sweeps a second)"
        )
    rate = per_second(lambda: circuit.log_prob(test.patterns), len(test))
    print(f"  {'log_prob':<16}{rate / unit:6.1f} patterns per baseline sweep")
    for model, report in zip(models, reports, strict=True):
        print(
            f"  fit {type(model).__name__:<12}{report.seconds * unit / 1e6:6.2f} million baseline "
            f"sweeps  ({report.seconds:.1f} s, {describe(model, report, test)})"
        )


def hippocampus() -> None:
    train, test = rp.data.load_dataset("hippocampus").split(seed=0)
    circuit, independent = (
        rp.RPCircuit(train.n_neurons, 10_000, seed=0),
        rp.Independent(train.n_neurons),
    )
    start = time.perf_counter()
    report = rp.fit(circuit, train, seed=0, progress=False)
    seconds = time.perf_counter() - start
    rp.fit(independent, train, progress=False)
    print(
        f"\nhippocampus, 10,000 projections: {seconds:.0f} s with normalization, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB at most, "
        f"{describe(circuit, report, test)} "
        f"(independent: {rp.evaluate(independent, test).bits_per_pattern:.3f})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hippocampus", action="store_true", help="also fit 1,485 neurons")
    wanted = parser.parse_args()
    print(f"{torch.get_num_threads()} threads; the baseline uses one.")
    for model in (rp.RPCircuit(30, 100, seed=0), rp.Pairwise(80)):  # compile outside the timings
        rp.fit(model, rp.data.synthetic(model.n_neurons, 2000), seed=0, progress=False)
    compare("visual_cortex", 50)
    compare("retina", 160)
    if wanted.hippocampus:
        hippocampus()


if __name__ == "__main__":
    main()
