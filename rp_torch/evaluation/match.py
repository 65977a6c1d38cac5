"""A statistic in the data beside the same statistic in the model."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from rp_torch.checks import check_count, check_probability
from rp_torch.evaluation.errors import Measured


@dataclass(frozen=True, eq=False)
class Match:
    """A family of statistics, in the data and in the model. Arrays have one row per statistic.

    Attributes:
        items: what each is about: a unit's id, a spike count, the ids of a group or a pattern.
        data, data_stderr: its value in the data, with an error that allows for correlated bins.
        model, model_stderr: its value in the model. The error is 0 where the value is exact.
        n_patterns: the size of the data.
        average: for rates and correlations, the `Match` of the family's mean, which shows a bias
            too small to see in any one of them.
        strongest: for correlations, the same for the 2% that are strongest in the model, each
            signed so that the model's is positive. That choice favours the model's upward noise,
            so only a model value below the data's is evidence of a miss.

    Example:
        >>> model = rp.Independent(2)  # untrained: each neuron fires half of the time
        >>> log_z = rp.normalize(model)
        >>> rates = rp.evaluate(model, [[0, 0], [0, 1]] * 500).rates()
        >>> rates.data, rates.model, rates.misses()
        (array([0. , 0.5]), array([0.5, 0.5]), array([ True, False]))
    """

    items: np.ndarray
    data: np.ndarray
    data_stderr: np.ndarray
    model: np.ndarray
    model_stderr: np.ndarray
    n_patterns: int
    _data_variance: np.ndarray = field(repr=False)
    _model_variance: np.ndarray = field(repr=False)
    _dof: np.ndarray = field(repr=False)
    average: "Match | None" = field(default=None, repr=False)
    strongest: "Match | None" = field(default=None, repr=False)

    def misses(self, false_alarms: float = 0.01, *, n_train: int | None = None) -> np.ndarray:
        """Returns which statistics differ by more than chance explains, `bool [statistics]`.

        Args:
            false_alarms: the greatest chance that a true model is found to have any miss at all.
            n_train: the number of training patterns, if the model should be excused the noise
                that it inherited from them.
        """
        return np.abs(self.data - self.model) > self._tolerance(false_alarms, n_train)

    def _tolerance(self, false_alarms: float, n_train: int | None) -> np.ndarray:
        check_probability("false_alarms", false_alarms)
        inherited = 0 if n_train is None else self.n_patterns / check_count("n_train", n_train)
        spread = np.sqrt(self._data_variance * (1 + inherited) + self._model_variance)
        limit = stats.t.isf(false_alarms / (2 * max(len(self.items), 1)), self._dof)
        return limit * spread + 1e-12


def tolerance(match: Match, false_alarms: float, n_train: int | None) -> np.ndarray:
    """The largest difference that `Match.misses` puts down to chance."""
    return match._tolerance(false_alarms, n_train)  # noqa: SLF001 (of the class above)


def match(
    items: np.ndarray,
    data: Measured,
    model: Measured,
    spreads: tuple[np.ndarray, np.ndarray],
    sizes: tuple[float, float],
) -> Match:
    """Join two sides, given each one's variances over single patterns and its number of patterns.

    An event that one side never saw has a measured error of zero there. So a miss is judged
    against at least the error that the other side's variance implies. Training and test data
    rarely hold the labels in just the same shares, so the variance between labels counts as well.
    """
    # Events that come in bursts are worth less than their number, whether they were seen or not.
    variances = [
        np.maximum(side.variance, np.maximum(*spreads) * burstiness(side, own, size) / size)
        + side.between_labels
        for side, own, size in zip((data, model), spreads, sizes, strict=True)
    ]
    return Match(
        items,
        data.value,
        data.stderr,
        model.value,
        model.stderr,
        int(sizes[0]),
        variances[0],
        variances[1],
        np.minimum(data.dof, model.dof),
    )


def burstiness(side: Measured, spread: np.ndarray, size: float) -> float:
    """How many of the `size` patterns are worth one independent one, for the median statistic."""
    seen = (spread > 0) & np.isfinite(size)
    ratio = np.median(side.variance[seen] * size / spread[seen]) if seen.any() else 1.0
    return float(np.clip(ratio, 1, size))
