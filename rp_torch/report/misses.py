"""Where a model misses the data by more than chance explains, in plain words."""

from typing import Literal, NamedTuple

import numpy as np

from rp_torch.data import Raster
from rp_torch.evaluation import Evaluation, Match
from rp_torch.evaluation.likelihood import sides_of
from rp_torch.evaluation.match import tolerance
from rp_torch.evaluation.statistics import synchrony_tails
from rp_torch.report.figures import GROUPS
from rp_torch.report.style import activity_unit

# There are 14 tests: six families, four averages, three sets of strongest correlations, K's tails.
# Together they find a miss in a true model in at most one report in fifty.
FALSE_ALARMS = 0.02 / 14


class Check(NamedTuple):
    """The outcome for one family of statistics."""

    subject: str
    outcome: Literal["misses", "within chance", "too noisy"]
    text: str

    @property
    def missed(self) -> bool:
        return self.outcome == "misses"


def check(name: str, evaluation: Evaluation, train: Raster | None) -> Check | None:
    """Test the statistic that has this figure's `name`. None if there is nothing to test."""
    test, n_train = evaluation.raster, None if train is None else len(train)
    if name == "rates":
        return _rates(evaluation.rates(), test, n_train)
    if name == "synchrony":
        tails = sides_of(evaluation).once("tails", synchrony_tails)
        return _synchrony(evaluation.synchrony(), tails, n_train)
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
    scale, unit = activity_unit(test)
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
    return _outcome("firing rates", parts, match, n_train)


def _synchrony(match: Match, tails: Match, n_train: int | None) -> Check:
    signs = np.sign(match.model - match.data) * match.misses(FALSE_ALARMS, n_train=n_train)
    ranges = [k for k in np.split(match.items, np.flatnonzero(np.diff(signs)) + 1) if signs[k[0]]]
    ranges.sort(key=lambda k: -np.abs(match.model[k] - match.data[k]).sum())
    gaps = [
        (f"= {k[0]}" + f"–{k[-1]}" * (len(k) > 1), match.model[k].sum(), match.data[k].sum())
        for k in sorted(ranges[:4], key=min)
    ]
    # A tail can be wrong as a whole though each K in it is too rare to tell.
    gaps = gaps or [
        (f"{'<>'[i]} {tails.items[i]}", tails.model[i], tails.data[i])
        for i in np.flatnonzero(tails.misses(FALSE_ALARMS, n_train=n_train))
    ]
    listed = "; ".join(
        f"K {k}, {_percent(ours)} against {_percent(seen)}" for k, ours, seen in gaps
    )
    parts = [f"Bins with K active neurons, in the model against the test data: {listed}."]
    return _outcome("synchrony", parts if gaps else [], match, n_train)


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
    return _outcome(f"{groups[:-1]} correlations", parts, match, n_train)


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
    return _outcome("single patterns", parts, match, n_train)


def _biased(mean: Match | None, n_train: int | None) -> tuple[float, float] | None:
    """A pooled statistic in the model and in the data, if they differ."""
    if mean is None or not mean.misses(FALSE_ALARMS, n_train=n_train).any():
        return None
    return float(mean.model[0]), float(mean.data[0])


def _outcome(subject: str, parts: list[str], match: Match, n_train: int | None) -> Check:
    """Passing counts only if most of the family, by size, stands out from its own noise."""
    if parts:
        return Check(subject, "misses", " ".join(parts))
    size = np.maximum(np.abs(match.data), np.abs(match.model))
    if size**2 @ (size > tolerance(match, FALSE_ALARMS, n_train)) > size @ size / 2:
        return Check(subject, "within chance", "No miss beyond chance.")
    return Check(subject, "too noisy", "The data is too noisy to show even a large miss.")


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):,g}%" if share >= 1e-6 else "under 0.0001%"
