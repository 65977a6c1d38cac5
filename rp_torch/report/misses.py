"""Where a model misses the data by more than chance explains, in plain words."""

from typing import NamedTuple

import numpy as np

from rp_torch.data import Raster
from rp_torch.evaluation import Evaluation, Match
from rp_torch.report.figures import GROUPS

# There are thirteen tests: six families, four averages and three sets of strongest correlations.
# Together they charge a true model with a miss in at most one report in fifty.
FALSE_ALARMS = 0.02 / 13


class Check(NamedTuple):
    """The outcome for one family of statistics."""

    subject: str
    missed: bool
    text: str


def check(name: str, evaluation: Evaluation, train: Raster | None) -> Check | None:
    """Test the statistic that has this figure's `name`. None if there is nothing to test."""
    test, n_train = evaluation._sides.raster, None if train is None else len(train)
    if name == "rates":
        return _rates(evaluation.rates(), test, n_train)
    if name == "synchrony":
        return _synchrony(evaluation.synchrony(), n_train)
    if name == "pattern_frequencies":
        return _patterns(evaluation.pattern_frequencies(), test, n_train)
    if name.startswith("correlations_"):
        return _correlations(evaluation.correlations(int(name[-1])), n_train)
    return None


def list_units(pattern: np.ndarray, raster: Raster, most: int = 10) -> str:
    """The names of the neurons that fire in a pattern."""
    names = [str(raster.unit_ids[i]) for i in np.flatnonzero(pattern)]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _rates(match: Match, test: Raster, n_train: int | None) -> Check:
    missed, parts = match.misses(FALSE_ALARMS, n_train=n_train), []
    scale, unit = (1 / test.bin_size, "Hz") if test.bin_size else (1, "per bin")
    if missed.any():
        i = np.argmax(np.abs(match.data - match.model) * missed)
        parts.append(
            f"Off for {missed.sum():,} of {len(missed):,} neurons, most of all for unit "
            f"{test.unit_ids[i]}: {scale * match.model[i]:.3g} {unit} in the model and "
            f"{scale * match.data[i]:.3g} in the test data."
        )
    if mean := _biased(match.average, n_train):
        parts.append(
            f"The mean rate is {scale * mean[0]:.3g} {unit} in the model and "
            f"{scale * mean[1]:.3g} in the test data."
        )
    return _outcome("firing rates", parts, len(missed), "neurons")


def _synchrony(match: Match, n_train: int | None) -> Check:
    missed, parts = match.misses(FALSE_ALARMS, n_train=n_train), []
    for word, side in (("rare", match.model < match.data), ("common", match.model > match.data)):
        if (wrong := missed & side).any():
            parts.append(
                f"Bins with K = {_ranges(match.items[wrong])} active neurons are too {word} in the "
                f"model: {_percent(match.model[wrong].sum())} of bins, against "
                f"{_percent(match.data[wrong].sum())} in the test data."
            )
    return _outcome("synchrony", parts, np.count_nonzero(match.data), "observed values of K")


def _correlations(match: Match, n_train: int | None) -> Check:
    missed, parts = match.misses(FALSE_ALARMS, n_train=n_train), []
    groups = GROUPS[match.items.shape[1]]
    if missed.any():
        parts.append(f"Off for {missed.sum():,} of the {len(missed):,} {groups} tested.")
    if mean := _biased(match.average, n_train):
        parts.append(
            f"On average the model's are {_percent(mean[0] / mean[1])} of the test data's."
            if mean[0] * mean[1] > 0 and 0.001 < mean[0] / mean[1] < 10
            else f"Their mean is {round(mean[0], 12) + 0:.2g} in the model and {mean[1]:.2g} in "
            "the test data."
        )
    if (top := _biased(match.strongest, n_train)) and 1e-12 < top[0] < top[1]:
        parts.append(f"Its strongest reach only {_percent(top[0] / top[1])} of the test data's.")
    return _outcome(f"{groups[:-1]} correlations", parts, len(missed), groups)


def _patterns(match: Match, test: Raster, n_train: int | None) -> Check:
    missed, parts = match.misses(FALSE_ALARMS, n_train=n_train), []
    if missed.any():
        i = np.argmax(np.abs(match.data - match.model) * missed)
        units, n = list_units(match.items[i], test, 6), match.n_patterns
        plural = "s" if match.items[i].sum() > 1 else ""
        parts.append(
            f"Off for {missed.sum():,} of the {len(missed):,} frequent patterns, most of all for "
            f"{f'unit{plural} {units} firing alone' if units else 'silence'}: expected "
            f"{n * match.model[i]:,.0f} times and seen {n * match.data[i]:,.0f} times."
        )
    return _outcome("single patterns", parts, len(missed), "frequent patterns")


def _biased(mean: Match | None, n_train: int | None) -> tuple[float, float] | None:
    """A pooled statistic in the model and in the data, if they differ."""
    if mean is None or not mean.misses(FALSE_ALARMS, n_train=n_train).any():
        return None
    return float(mean.model[0]), float(mean.data[0])


def _outcome(subject: str, parts: list[str], n_tested: int, things: str) -> Check:
    fine = f"No miss beyond chance among {n_tested:,} {things}."
    return Check(subject, bool(parts), " ".join(parts) or fine)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):,g}%" if share >= 1e-6 else "under 0.0001%"


def _ranges(values: np.ndarray) -> str:
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    words = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return " or ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
