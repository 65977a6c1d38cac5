"""The figures of docs/training-rules.md: `python benchmarks/local_learning.py PART`.

Speeds are in CPU time on one thread, against benchmarks/baseline.py in the same run.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch
from baseline import sweeps_per_second
from splits import reference_split

import rp_torch as rp


def fitted(model, train, test, seed=0, **options):
    """Test bits per pattern, and the CPU seconds of training."""
    started = time.process_time()
    rp.fit(model, train, seed=seed, progress=False, normalize=False, **options)
    seconds = time.process_time() - started
    rp.normalize(model, seed=seed)
    return rp.evaluate(model, test).bits_per_pattern, seconds


def baseline_speed(model):
    """Baseline sweeps per CPU second."""
    arrays = model.projection.to_dense(), model.threshold.theta, model.readout.weight.detach()
    sweeps_per_second(*arrays, seconds=0.01)  # compile
    wall, cpu = time.perf_counter(), time.process_time()
    speed = sweeps_per_second(*arrays, seconds=2.0)
    return speed * (time.perf_counter() - wall) / (time.process_time() - cpu)


def echo(args):
    """The echo rule against maximum likelihood."""
    train, test = reference_split(args.dataset)
    by_gradient, by_echo, spare = (
        rp.RPCircuit(train.n_neurons, args.projections or 2000, seed=0) for _ in range(3)
    )
    rp.fit(spare, train[:5000], rule="echo", progress=False, normalize=False)  # compile
    best, _ = fitted(by_gradient, train, test)
    bits, seconds = fitted(by_echo, train, test, rule="echo", epochs=40)
    speed = 40 * len(train) / seconds
    print(f"maximum likelihood {best:.3f} bits; echo, 40 epochs, {bits:.3f} ({bits - best:+.3f})")
    print(f"{speed:,.0f} patterns a second; {speed / baseline_speed(by_echo):.1f} a baseline sweep")


def activity(model, patterns):
    """The projections' mean rate, and the mean absolute correlation of those that vary."""
    features = model.features(patterns[:20_000]).numpy()
    correlations = np.corrcoef(features[:, features.std(0) > 0].T)
    return features.mean(), np.abs(correlations[np.triu_indices_from(correlations, 1)]).mean()


def pruning(args):
    """No, random and greedy replacement under both rules, over three seeds."""
    train, test = reference_split(args.dataset)
    for rule in ("gradient", "echo"):
        for prune in (None, "random", "greedy"):
            rows = []
            for seed in range(3):
                model = rp.RPCircuit(train.n_neurons, args.projections or 60, seed=seed)
                outcome = fitted(model, train, test, seed, rule=rule, prune=prune)
                rows.append([*outcome, *activity(model, test.patterns)])
            bits, seconds, rate, correlation = np.mean(rows, 0)
            print(
                f"{rule:8} {prune or 'none':6} {bits:.2f} bits "
                f"({', '.join(f'{row[0]:.2f}' for row in rows)}), rate {rate:.3f}, "
                f"correlation {correlation:.3f}, {seconds:.1f} s"
            )


def classifier(args):
    """Reach directions in ex1_spikecounts.mat, which must be in the folder RP_TORCH_DATA."""
    path = Path(os.environ.get("RP_TORCH_DATA", "."), "ex1_spikecounts.mat")
    raster = rp.load_raster(path).rebin(factor=20)
    train, test = raster.split(1 / 3, seed=0)
    _, first, trial = np.unique(test.trials, return_index=True, return_inverse=True)
    classes, truth = np.unique(train.labels), test.labels[first]

    def score(name, logits):
        right = classes[np.argmax(logits, 1)] == truth
        print(f"{name:12} {right.mean():.1%} of held-out trials ({right.sum()} of {len(right)})")

    evidence = []
    for label in classes:
        model = rp.Independent(raster.n_neurons)
        rp.fit(model, train[train.labels == label], progress=False)
        evidence.append(np.bincount(trial, model.log_prob(test.patterns)))
    score("independent", np.transpose(evidence))
    for rule in ("gradient", "echo"):
        model = rp.RPClassifier(raster.n_neurons, len(classes), args.projections or 2000, seed=0)
        rp.fit(model, train, rule=rule, seed=0, progress=False)
        score(rule, model.trial_logits(test).numpy())


def novelty(args):
    """The homeostatic readout on real patterns and on two kinds of shuffled ones."""
    train, test = reference_split(args.dataset)
    model = rp.RPCircuit(train.n_neurons, args.projections or 2000, seed=0)
    rp.fit(model, train, rule="echo", seed=0, progress=False, normalize=False)
    rng, real = np.random.default_rng(0), test.patterns.numpy()
    patterns = {
        "adapting": train.patterns.numpy(),
        "held out": real,
        "neurons shuffled in each pattern": rng.permuted(real, axis=1),
        "each neuron shuffled in time": rng.permuted(real, axis=0),
    }
    with torch.no_grad():
        energies = {
            name: torch.cat([model(batch) for batch in np.array_split(x, 100)])
            for name, x in patterns.items()
        }
    for target in (0.05, 0.2, 0.5):
        readout = rp.nn.HomeostaticReadout(target)
        rates = [f"{k} {readout.train(k == 'adapting')(y).mean():.3f}" for k, y in energies.items()]
        print(f"target {target}: {', '.join(rates)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (echo, pruning, classifier, novelty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--dataset", default="visual_cortex")
    parser.add_argument("--projections", type=int, help="2,000 by default, and 60 for pruning")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    parts[arguments.part](arguments)
