"""A paragraph for a paper's Methods, from what was done, and the works that it cites."""

from collections.abc import Iterable, Iterator
from importlib import metadata

from rp_torch.checks import MOST_ENUMERATED
from rp_torch.contract import log_z
from rp_torch.models.drives import Drive
from rp_torch.optim.algorithm import FitReport
from rp_torch.report.assessment import Assessment
from rp_torch.report.style import name_of

_CIRCUIT = "a random-projection model (Maoz et al., 2020)"
_ENERGIES = {
    "independent": "a model of independent neurons",
    "pairwise": "a pairwise maximum-entropy model (Schneidman et al., 2006)",
    "kpairwise": "a k-pairwise maximum-entropy model (Tkačik et al., 2014)",
    "synchrony": "a maximum-entropy model of the rates and the number of active neurons",
    "rp": _CIRCUIT,
    "adapted": f"{_CIRCUIT} whose projections were adapted to the data",
    "reshaped": "a reshaped random-projection model (Mayzel and Schneidman, 2024)",
    "mixture": "a mixture of models of independent neurons",
}
_WORKS = {
    "Benjamini and Hochberg, 1995": "Journal of the Royal Statistical Society B 57, 289–300",
    "Ezaki et al., 2017": "Philosophical Transactions of the Royal Society A 375, 20160287",
    "Maoz et al., 2020": "PNAS 117, 25066–25073",
    "Mayzel and Schneidman, 2024": "eLife 13, RP96566",
    "Neal, 2001": "Statistics and Computing 11, 125–139",
    "Schneidman et al., 2006": "Nature 440, 1007–1012",
    "Tkačik et al., 2014": "PLoS Computational Biology 10, e1003408",
    "Tkačik et al., 2015": "PNAS 112, 11508–11513",
}


def methods(
    assessed: Assessment, fit: FitReport | None, analyses: Iterable[str], *, is_held_out: bool
) -> tuple[str, list[str]]:
    """The paragraph, which ends with the sentences of the `analyses`, and its references."""
    sentences = [*_data_and_model(assessed), *(_fit(assessed, fit) if is_held_out else ())]
    versions = [package.version for package in metadata.distributions(name="rp-torch")]
    software = " ".join(["We used rp-torch", *versions[:1]])
    text = " ".join([*sentences, *filter(None, analyses), f"{software}."])
    return text, [f"{work}. {place}." for work, place in _WORKS.items() if work in text]


def _data_and_model(assessed: Assessment) -> Iterator[str]:
    test, (energy, drives) = assessed.test, assessed.parts
    bins = f"bins of {1000 * test.bin_size:g} ms" if test.bin_size else "time bins"
    coding = "spike counts" if assessed.observation.counts else "binary patterns"
    yield f"The activity of {test.n_neurons:,} neurons was taken as {coding} in {bins}."
    name = "independent" if energy is None else name_of(energy)
    kind = _ENERGIES.get(name, f"an energy model of the class {type(energy).__name__}")
    if name == "rp" and energy is not None:
        is_random = energy.feature_groups()[0].kind == "projections"
        kind += f" with {energy.n_features:,} projections"
        kind += "" if is_random else " that were wired from the training data"
    given = list(dict.fromkeys(_inputs_of(drive) for drive in drives if drive.covariates))
    given += [f"the preceding {assessed.parts.reach:,} bins"] * bool(assessed.parts.reach)
    driven = f", with inputs to each neuron from {' and '.join(given)}" * bool(given)
    yield f"It was described by {kind}{driven}."
    if assessed.observation.counts:
        acts = ", and the energy acted on which neurons were active" * (energy is not None)
        yield f"Counts were Poisson with an exponential link{acts}."


def _inputs_of(drive: Drive) -> str:
    """Its covariates, with the range of their lags."""
    names, lags = " × ".join(drive.covariates), drive.covariate_lags
    if not any(lags):
        return names
    span = " to ".join(dict.fromkeys(f"{lag:+}" for lag in (-max(lags), -min(lags))))
    return f"{names} (at {span} bins from the spikes)"


def _fit(assessed: Assessment, fit: FitReport | None) -> Iterator[str]:
    if getattr(assessed.model, "search", None) is not None:
        yield "This model was chosen among several by its likelihood on validation data."
    if assessed.train is not None:
        penalties = ", ".join(f"{k} {v:.3g}" for k, v in (fit or assessed.model).penalties.items())
        prior = f", with quadratic penalties of these strengths: {penalties}" * bool(penalties)
        yield f"It was fitted to {len(assessed.train):,} bins{prior}."
    if fit is not None and not fit.converged:
        yield "The fit did not converge."
    energy, large = assessed.parts.energy, assessed.test.n_neurons > MOST_ENUMERATED
    if assessed.plain is not None and (error := log_z(assessed.plain).stderr):
        yield (
            "Its log partition function was estimated by Monte Carlo methods such as annealed "
            f"importance sampling (Neal, 2001), with a standard error of {error:.2g} nats."
        )
    elif assessed.plain is None and energy is not None and large and name_of(energy) != "mixture":
        yield "Partition functions came from annealed importance sampling (Neal, 2001)."
    yield (
        f"Likelihoods are those of {len(assessed.test):,} held-out bins, with standard errors "
        "from a jackknife over blocks of time or trials."
    )
