"""`rp.autofit`: score candidates on held-out parts of the data, and refit the best on all of it."""

import math
import os
from collections.abc import Sequence

from rp_torch.checks import check_positive, warn
from rp_torch.contract.matching import Patterns
from rp_torch.data import Raster, as_raster
from rp_torch.data.folds import MIN_PATTERNS
from rp_torch.models import Model
from rp_torch.models.records import Search
from rp_torch.progress import bar
from rp_torch.selection import conditional, families
from rp_torch.selection.budget import Budget
from rp_torch.selection.checkpoint import Checkpoint
from rp_torch.selection.validation import Selection


def autofit(
    data: Patterns,
    seed: int | None = None,
    *,
    given: str | Sequence[str] | None = None,
    counts: bool = False,
    time_budget: float = 300.0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Model:
    """Returns the model that validation on `data` prefers, fitted to all of it and normalized.

    Mixtures and maximum-entropy models of several sizes and strengths of regularization are fitted
    to four fifths of the patterns and scored on the rest: whole trials, or else blocks spread over
    the recording. In a short recording each fifth takes its turn. A candidate that does not
    converge, or whose estimates of log Z disagree, is never chosen.

    Args:
        data: a `Raster`, or a tensor or array `[patterns, neurons]` in time order. Keep your test
            patterns out of it.
        seed: fixes every draw, and so the result, unless the budget cuts the search short.
        given: `"past"` and names of the raster's covariates. The result is then an
            `rp.Conditional`, chosen among GLMs and a hidden layer over a k-pairwise energy.
        counts: model `raster.counts`, with such an `rp.Conditional` even if nothing is given.
        time_budget: seconds for the search and the last fit together. The search ends sooner if
            nothing promising is left, and warns if it had to leave candidates out.
        checkpoint: a file that keeps the search's progress. If it holds that of the same data and
            seed, the search goes on from there, with what is left of the budget.
        progress: show the candidates as they are tried.

    Returns:
        The model, with the record of the search as `.search`, which `rp.save` keeps.

    Example:
        >>> patterns = rp.Mixture(6, n_components=2, seed=0).sample(400, seed=0)
        >>> model = rp.autofit(patterns, seed=0, progress=False)
        >>> model.search.candidates[0].name
        'independent'
    """
    budget = Budget(check_positive("time_budget", time_budget))
    raster = Raster(data) if counts and not isinstance(data, Raster) else as_raster(data)
    names = conditional.check_given(given, raster) if given else ()
    covariates = [raster.covariates[name] for name in names if name != conditional.PAST]
    context = [raster.runs, *covariates] if names else []
    kept = Checkpoint(checkpoint, raster, seed, context + [raster.counts.numpy()] * bool(counts))
    if names or counts:
        simplest = conditional.ConditionalDesign.simplest(raster, names, counts)
        splits, explore = simplest.splits(raster, kept.seed), simplest.explore
    else:
        splits, explore = families.splits(raster, kept.seed), families.explore
    with bar("Starting", progress, layout="{desc} [{elapsed}]") as line:
        search = Selection(raster, splits, budget, kept, line)
        if splits:
            explore(search)
            chosen, caveat = search.finish()
            message = f"Chose {search.leader}{chosen.ending}. {caveat}".rstrip()
        else:
            chosen = search.fit_to_all(families.MixtureDesign(16, n_members=8), math.inf)
            message = caveat = (
                f"{len(raster)} patterns are too few to validate on, so this is a strongly "
                f"regularized mixture, chosen without a search. A search needs {MIN_PATTERNS} "
                "patterns that do not overlap."
            )
    if caveat:
        warn(caveat, *["time_budget"] * budget.cut_short)
    candidates = tuple(outcome.candidate for outcome in search.outcomes)
    vars(chosen.model)["search"] = Search(
        str(chosen.design), chosen.report, candidates, len(search.scored), budget.spent, message
    )
    return chosen.model
