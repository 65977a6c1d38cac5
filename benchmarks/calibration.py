"""Do errors and tests hold their stated rates on simulated data whose truth is known?

    python benchmarks/calibration.py [--seeds 200] [NAME ...]

Each check draws data with one seed, and returns whether the interval held the truth, or whether
the test made no false claim. An array counts as its mean. A NAME selects the checks that contain
it. A check fails if the stated rate gives so low a result with a binomial probability under 0.14%,
which is three standard errors. To add a check, write a function and give it a row in `CHECKS`.
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from time import process_time
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal, stats
from scipy.special import expit, gammaln, logsumexp, softmax

import rp_torch as rp
from rp_torch import analysis, evaluation

Rng = np.random.Generator
N = 6
PATTERNS = np.array(list(itertools.product([0, 1], repeat=N)), np.uint8)
SPIKES = PATTERNS.sum(1)


class Row(NamedTuple):
    """A check, the rate at which it should hold, and the step between seeds if it is costly."""

    check: Callable[[Rng], bool | np.ndarray]
    stated: float = 0.95
    every: int = 1


def covers(value, stderr, truth):
    return np.abs(value - truth) <= 1.96 * stderr


def with_warning(about: str, call: Callable):
    """The result of the call, and whether it gave a warning that contains `about`."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = call()
    return result, any(about in str(warning.message) for warning in said)


def seed_of(rng: Rng) -> int:
    return int(rng.integers(2**31))


def fitted(model, train, rng: Rng):
    rp.fit(model, train, seed=seed_of(rng), progress=False)
    return model


def pairwise(fields: np.ndarray, couplings: np.ndarray) -> rp.Pairwise:
    model = rp.Pairwise(len(fields)).double()
    model.readout.weight.data = torch.from_numpy(np.r_[fields, couplings])
    return model


@cache
def small(seed: int = 0) -> tuple[rp.Pairwise, np.ndarray]:
    """A normalized model, and its probabilities of `PATTERNS`, worked out without the package."""
    rng, (i, j) = np.random.default_rng(seed), np.triu_indices(N, 1)
    fields, couplings = rng.normal(1.5, 0.4, N), rng.normal(-0.2, 0.5, len(i))
    rp.normalize(model := pairwise(fields, couplings))
    return model, softmax(-(PATTERNS @ fields) - (PATTERNS[:, i] * PATTERNS[:, j]) @ couplings)


def slow(rng: Rng, n: int, duration: float) -> np.ndarray:
    """A stationary standard normal series with a correlation time of `duration` steps."""
    decay = math.exp(-1 / duration)
    return signal.lfilter(
        [math.sqrt(1 - decay**2)], [1, -decay], rng.normal(size=n), zi=[decay * rng.normal()]
    )[0]


# Recordings. However their bins depend on each other, the mean distribution is that of `small()`.


def bins(rng: Rng, n: int = 2000, duration: float = 1) -> rp.Raster:
    """Each pattern lasts `duration` bins on average."""
    rows = np.maximum.accumulate(np.arange(n) * (rng.random(n) < 1 / duration))
    return rp.Raster(PATTERNS[rng.choice(len(PATTERNS), n, p=small()[1])[rows]])


def trials(
    rng: Rng, n: int = 96, n_labels: int = 0, drift: float = 0, in_blocks: bool = False
) -> rp.Raster:
    """Trials of 40 bins, busier or quieter by their state and label, stored from quiet to busy.

    With a `drift`, the state lasts so many trials and the raster has times. The labels are then
    presented in turn, or `in_blocks` of one label.
    """
    length, p, busy = 40, small()[1], SPIKES > 1
    labels = np.arange(n) * n_labels // n if in_blocks else np.arange(n) % max(n_labels, 1)
    state = 2 * stats.norm.cdf(slow(rng, n, drift or 1e-9)) - 1
    effects = np.linspace(-1, 1, n_labels)[labels] if n_labels else 0
    share = p[busy].sum() + 0.1 * state + 0.25 * effects
    order = np.argsort(share)
    is_busy = rng.random(n * length) < share[order].repeat(length)
    high, low = (rng.choice(len(p), n * length, p=p * m / p[m].sum()) for m in (busy, ~busy))
    return rp.Raster(
        PATTERNS[np.where(is_busy, high, low)],
        trials=np.arange(n).repeat(length),
        labels=labels[order].repeat(length) if n_labels else None,
        times=(order[:, None] * length + np.arange(length)).ravel() if drift else None,
    )


RECORDINGS = {
    "independent bins": bins,
    "slow bins": partial(bins, n=4000, duration=50),
    "12 trials": partial(trials, n=12),
    "400 trials": partial(trials, n=400),
    "labelled trials": partial(trials, n_labels=8),
    "drifting trials": partial(trials, drift=4),
    "drift, labels in turn": partial(trials, n_labels=8, drift=4),
    "drift, labels in blocks": partial(trials, n_labels=8, drift=4, in_blocks=True),
}
SOME = ("independent bins", "slow bins", "labelled trials")


def likelihood(recording, rng: Rng):
    model, p = small()
    result = rp.evaluate(model, recording(rng))
    return covers(result.bits_per_pattern, result.stderr, p @ np.log2(p))


def comparison(recording, rng: Rng):
    (a, p), (b, q) = small(), small(1)
    return covers(*evaluation.compare(a, b, recording(rng)), p @ np.log2(p / q))


def statistic(name: str, recording, rng: Rng):
    """The model is true and enumerated, so its side is the truth. Rare events are left out."""
    match = getattr(rp.evaluate(small()[0], recording(rng)), name)()
    held = covers(match.data, match.data_stderr, match.model)
    return held[match.model > 0.05] if name == "synchrony" else held


def no_miss(recording, rng: Rng):
    result = rp.evaluate(small()[0], recording(rng))
    matches = result.rates(), result.synchrony(), result.correlations()
    return np.array([not match.misses(0.05).any() for match in matches])


def entropy_of_data(recording, rng: Rng):
    seen = evaluation.empirical_distribution(recording(rng))
    estimate, warned = with_warning("seen only once", partial(evaluation.entropy, seen))
    return warned or covers(*estimate, stats.entropy(small()[1]))


def divergence_of_data(name: str, rng: Rng):
    seen = evaluation.empirical_distribution(bins(rng))
    return covers(*getattr(evaluation, name)(seen, small(1)[0]), information(name))


def information(name: str) -> float:
    p, q = small()[1], small(1)[1]
    rates, mean = p @ PATTERNS, (p + q) / 2
    return {
        "entropy": stats.entropy(p),
        "multi_information": stats.entropy([rates, 1 - rates]).sum() - stats.entropy(p),
        "kl_divergence": stats.entropy(p, q),
        "js_divergence": (stats.entropy(p, mean) + stats.entropy(q, mean)) / 2,
    }[name]


def from_draws(name: str, rng: Rng):
    models = [small(k)[0] for k in range(1 + ("divergence" in name))]
    estimate = getattr(evaluation, name)(*models, n_samples=2000, seed=seed_of(rng))
    return covers(*estimate, information(name))


def annealed_log_z(rng: Rng):
    model, p = small.__wrapped__()
    estimate = rp.normalize(model, "ais", seed_of(rng), tolerance=0.02, n_chains=128)
    return covers(*estimate, -math.log(p[0]))  # silence has no energy


def bimodal_log_z(rng: Rng):
    """24 neurons are nearly all silent or all firing, and a covariate tips the balance.

    The error that log Z adds to the likelihood must cover the closed form, or there be a warning.
    """
    n, k, coupling = 24, np.arange(25), rng.uniform(0.2, 0.6)
    energy = pairwise(np.full(n, coupling * (n - 1) / 2), np.full(math.comb(n, 2), -coupling))
    drive = torch.nn.Linear(1, n, bias=False).double()
    torch.nn.init.ones_(drive.weight)
    tilt = rng.normal(0, 0.1, (32, 1))
    log_weights = tilt * k - coupling * k * (n - k) / 2
    log_masses = log_weights - gammaln(k + 1) - gammaln(n - k + 1) + gammaln(n + 1)
    spikes = (log_masses + rng.gumbel(size=log_masses.shape)).argmax(1)
    truth = np.mean(log_weights[np.arange(len(tilt)), spikes] - logsumexp(log_masses, axis=1))
    raster = rp.Raster(rng.permuted(k[:n] < spikes[:, None], axis=1)).with_covariates(tilt=tilt)
    model = rp.Conditional(energy, rp.drives.Network(drive, "tilt"))
    result, warned = with_warning("log Z", partial(rp.evaluate, model, raster, seed=seed_of(rng)))
    return warned or covers(result.log_probs.mean(), result._normalizer_error, truth)


def surrogates(rng: Rng):
    def variance(raster: rp.Raster) -> float:
        return raster.patterns.numpy().sum(1).var()

    test = evaluation.surrogate_test(
        small()[0], bins(rng, 300), variance, n_surrogates=39, seed=seed_of(rng)
    )
    return test.pvalue > 0.05


def nothing_explained(with_energy: bool, rng: Rng):
    """Independent neurons beside a slow covariate: no part may gain more than 1.96 errors."""
    raster = rp.Raster(rng.random((1600, 4)) < 0.2).with_covariates(x=slow(rng, 1600, 20))
    train, test = raster.split(seed=seed_of(rng))
    parts = (
        (rp.Pairwise(4), rp.drives.Tuning(4, "x")) if with_energy else (None, rp.drives.History(4))
    )
    bits = evaluation.explained_bits(fitted(rp.Conditional(*parts), train, rng), train, test)
    return np.array([value <= 1.96 * stderr for value, stderr in bits.values()])


def decoded_region(rng: Rng):
    angle = np.cumsum(rng.normal(0, 0.2, 3000)) % (2 * np.pi)
    rates = expit(2 * np.cos(angle[:, None] - np.arange(N) * 2 * np.pi / N) - 2)
    raster = rp.Raster(rng.random(rates.shape) < rates).with_covariates(angle=angle)
    model = rp.Conditional(None, rp.drives.Tuning(N, "angle", period=2 * np.pi))
    decoded = rp.decode(fitted(model, raster[:2000], rng), raster[2000:], "angle")
    return decoded.covers(angle[2000:], 0.9)


@cache
def planted(seed: int, density: float) -> tuple[np.ndarray, np.ndarray, rp.Raster]:
    """Fields, couplings and 30,000 bins of 30 neurons, each redrawn once in five bins."""
    rng, n, n_chains = np.random.default_rng(seed), 30, 100
    couplings = np.triu(rng.normal(0, 0.4, (n, n)) * (rng.random((n, n)) < density), 1)
    fields, couplings = rng.normal(-1.5, 0.4, n), couplings + couplings.T
    x, states = np.zeros((n_chains, n)), []
    for _ in range(400):
        for i, (due, noise) in enumerate(rng.random((n, 2, n_chains))):
            x[:, i] = np.where(due < 0.2, noise < expit(fields[i] + x @ couplings[i]), x[:, i])
        states.append(x.astype(np.uint8))
    return fields, couplings, rp.Raster(np.stack(states[100:], 1).reshape(-1, n))


@cache
def found(seed: int, density: float, kind: str) -> analysis.Couplings:
    raster = planted(seed, density)[2]
    model = rp.RPCircuit(30, 600, seed=seed) if kind == "circuit" else rp.Pairwise(30)
    rp.fit(model, raster, seed=seed, progress=False, normalize=False)
    return analysis.couplings(model, raster)


def planted_couplings(what: str, density: float, kind: str, rng: Rng):
    seed, pairs = seed_of(rng), np.triu_indices(30, 1)
    (fields, truth, _), result = planted(seed, density), found(seed, density, kind)
    if what == "fields":
        return covers(result.fields, result.field_stderr, fields)
    if what == "true discoveries":
        claimed = truth[result.q_values <= 0.05]
        return claimed != 0 if len(claimed) else True
    return covers(result.couplings, result.stderr, truth)[pairs]


def no_noise_coupling(rng: Rng):
    """Independent neurons share their tuning to a slow covariate."""
    x = slow(rng, 3000, 20)
    raster = rp.Raster(rng.random((3000, N)) < expit(1.5 * x - 1.5)[:, None]).with_covariates(x=x)
    model = fitted(rp.Conditional(rp.Pairwise(N), rp.drives.Tuning(N, "x")), raster, rng)
    return analysis.couplings(model, raster).q_values.min() > 0.05


def no_rare_coupling(rng: Rng):
    """Independent neurons, each with about 20 bursts, so that most pairs never fire together."""
    raster = rp.Raster(np.column_stack([slow(rng, 4000, 30) > 2.2 for _ in range(N)]))
    return analysis.couplings(fitted(rp.Pairwise(N), raster, rng), raster).q_values.min() > 0.05


def no_excess(recording, rng: Rng):
    return analysis.surprise_by_neuron(small()[0], recording(rng))["q_value"].min() > 0.05


def captured(refit: bool, duration: float, rng: Rng):
    """The truth is pairwise, so it captures everything, and so does its family."""
    raster = bins(rng, 50_000, duration)
    model = fitted(rp.Pairwise(N), raster, rng) if refit else small()[0]
    return covers(*analysis.information(model, raster), 1)


def sampled_heat_capacity(rng: Rng):
    """24 neurons whose energy depends on the spike count alone."""
    n, k, temperatures = 24, np.arange(25), np.array([0.8, 1.3])
    model = pairwise(np.full(n, 2.0), np.full(math.comb(n, 2), -0.1))
    energies = 2 * k - 0.1 * k * (k - 1) / 2
    p = softmax(-energies / temperatures[:, None] - gammaln(k + 1) - gammaln(n - k + 1), axis=1)
    table = analysis.heat_capacity(model, temperatures, seed=seed_of(rng))
    truth = (p @ energies**2 - (p @ energies) ** 2) / temperatures**2
    return covers(table["heat_capacity"], table["stderr"], truth).to_numpy()


def nothing_encoded(duration: float, rng: Rng, trials: bool = False, walks: bool = False):
    """Twenty neurons and a covariate vary slowly and independently, over 4,000 bins.

    With `walks` they never return to a mean. With `trials` they start anew every 100 bins.
    """

    def series() -> np.ndarray:
        if trials:
            return slow(rng, 40_000, duration).reshape(40, -1)[:, :100].ravel()
        values = slow(rng, 4000, duration)
        return stats.zscore(values.cumsum()) if walks else values

    counts = rng.poisson(np.exp(np.column_stack([series() for _ in range(20)]) - 1))
    raster = rp.Raster(counts, trials=np.arange(4000) // 100 if trials else None)
    table = rp.analysis.encoding(raster.with_covariates(x=series()), "x", seed=seed_of(rng))
    return table.p_value.to_numpy() > 0.05


def visits(rng: Rng):
    """Two states alternate at random, and last 20 and 60 bins on average."""
    path = (np.arange(400) % 2).repeat(rng.geometric(np.tile([1 / 20, 1 / 60], 200)))[1000:9000]
    model = pairwise(np.full(3, 2.0), np.full(3, -1.5))
    states = rp.analysis.landscape(model, path[:, None].repeat(3, 1))
    occupancy = covers(states.occupancy[0], states.occupancy_stderr[0], len(path) / 4)
    return np.r_[occupancy, covers(states.dwell_times, states.dwell_stderr, [20, 60])]


def each(name: str, check: Callable, recordings=SOME) -> dict[str, Row]:
    return {f"{name}: {key}": Row(partial(check, RECORDINGS[key])) for key in recordings}


DIVERGENCES = ("kl_divergence", "js_divergence")
CHECKS = {
    **each("evaluate", likelihood, RECORDINGS),
    **each("compare", comparison),
    **each("rates", partial(statistic, "rates")),
    **each("synchrony", partial(statistic, "synchrony")),
    **each("correlations", partial(statistic, "correlations")),
    **each("no false miss", no_miss),
    **each("entropy, or a warning", entropy_of_data),
    **{f"{name}: independent bins": Row(partial(divergence_of_data, name)) for name in DIVERGENCES},
    **{
        f"{name}: a model's draws": Row(partial(from_draws, name))
        for name in ("entropy", "multi_information", *DIVERGENCES)
    },
    "normalize: annealed": Row(annealed_log_z),
    "bimodal log Z, or a warning": Row(bimodal_log_z, every=5),
    "surrogate_test: no false claim": Row(surrogates),
    "decode: 90% region": Row(decoded_region, 0.9),
    "explained_bits: no false past": Row(partial(nothing_explained, False), 0.975),
    "explained_bits: no false interactions": Row(partial(nothing_explained, True), 0.975, every=10),
    **{
        f"planted {what}: {name}": Row(partial(planted_couplings, what, density, kind), every=10)
        for name, density, kind, whats in [
            ("dense", 1.0, "pairwise", ["couplings"]),
            ("sparse", 0.2, "pairwise", ["couplings", "fields", "true discoveries"]),
            ("circuit", 0.2, "circuit", ["couplings", "true discoveries"]),
        ]
        for what in whats
    },
    "couplings: no false pair under drives": Row(no_noise_coupling, every=10),
    "couplings: no false pair among bursts": Row(no_rare_coupling, every=2),
    **each("no false excess surprise", no_excess),
    "information: independent bins": Row(partial(captured, False, 1)),
    "information: slow bins": Row(partial(captured, False, 10)),
    "information: slow bins, of the fit": Row(partial(captured, True, 10), every=2),
    "heat_capacity: a model's draws": Row(sampled_heat_capacity),
    "encoding: no false claim, slow": Row(partial(nothing_encoded, 50), every=4),
    "encoding: no false claim, very slow": Row(partial(nothing_encoded, 500), every=4),
    "encoding: no false claim, random walks": Row(partial(nothing_encoded, 1, walks=True), every=4),
    "encoding: no false claim, trials": Row(partial(nothing_encoded, 200, trials=True), every=4),
    "landscape: occupancy and dwell times": Row(visits),
}
# These fall short of their stated rates, as docs/evaluation.md says. They must not fall further.
SHORTFALLS = {
    "evaluate: drift, labels in turn": 0.91,
    "evaluate: drift, labels in blocks": 0.86,
    "synchrony: slow bins": 0.89,
    "entropy, or a warning: slow bins": 0.8,
}


def measure(name: str, n_seeds: int) -> tuple[float, bool]:
    """The rate at which a check held, and whether that is as high as expected."""
    check, stated, every = CHECKS[name]
    held = [np.mean(check(np.random.default_rng(seed))) for seed in range(0, n_seeds, every)]
    rate, expected = float(np.mean(held)), SHORTFALLS.get(name, stated)
    return rate, rate >= stats.binom.ppf(stats.norm.cdf(-3), len(held), expected) / len(held)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""], metavar="NAME")
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    names = [name for name in CHECKS if any(part in name for part in options.names)]
    if not names or options.seeds < 1:
        parser.error(f"Expected at least one seed, and names among: {'; '.join(CHECKS)}.")
    print(f"{'':<42}{'stated':>8}{'measured':>10}{'seconds':>9}")
    failed = False
    for name in names:
        started = process_time()
        rate, holds = measure(name, options.seeds)
        row = f"{name:<42}{CHECKS[name].stated:8.1%}{rate:10.1%}{process_time() - started:9.1f}"
        note = "  known shortfall" * (name in SHORTFALLS) if holds else "  too low"
        print(row + note, flush=True)
        failed |= not holds
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
