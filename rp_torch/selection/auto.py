"""`rp.autofit`: score candidates on held-out parts of the data, and refit the best on all of it."""

import math
import os
from collections.abc import Sequence

from tqdm import tqdm

from rp_torch.checks import check_positive, warn
from rp_torch.contract.matching import Patterns
from rp_torch.data import as_raster
from rp_torch.data.folds import MIN_PATTERNS
from rp_torch.models import Conditional, EnergyModel
from rp_torch.models.records import Search
from rp_torch.optim.ranks import ALONE
from rp_torch.selection import budget
from rp_torch.selection.checkpoint import Checkpoint
from rp_torch.selection.conditional import autofit_given
from rp_torch.selection.contest import Contest
from rp_torch.selection.families import Design, explore


def autofit(
    data: Patterns,
    seed: int | None = None,
    *,
    given: str | Sequence[str] | None = None,
    time_budget: float = 300.0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> EnergyModel | Conditional:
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
    if given:
        return autofit_given(data, given, seed, time_budget, checkpoint, progress)
    started, time_budget = budget.now(), check_positive("time_budget", time_budget)
    raster = as_raster(data)
    kept = Checkpoint(checkpoint, raster, seed)
    kept.seed = ALONE.agree_on_seed(kept.seed)
    started -= sum(outcome.candidate.seconds for outcome in kept.outcomes.values())
    contest = Contest(raster, kept.seed, started + time_budget, kept)
    caveat: str | None
    if len(raster) < MIN_PATTERNS:
        chosen = contest.fit_to_all(Design("mixture", 16, n_members=8), math.inf)
        message = caveat = (
            f"{len(raster)} patterns are too few to validate on, so this is a strongly regularized "
            f"mixture, chosen without a search. A search needs {MIN_PATTERNS} patterns."
        )
    else:
        layout = "Trying candidate {n_fmt} [{elapsed}{postfix}]"
        with tqdm(bar_format=layout, leave=False, disable=not progress) as bar:

            def score(design: Design) -> float:
                bar.update()
                bar.set_postfix_str(str(design))
                return contest.score(design)

            explore(raster, score)
            bar.bar_format = "Refitting the best candidate [{elapsed}{postfix}]"
            bar.set_postfix_str(str(contest.leader))
            chosen, message, caveat = contest.finish()
    if caveat:
        warn(caveat)
    n_scored = int(contest.scored.sum()) if contest.candidates else 0
    candidates, seconds = tuple(contest.candidates), budget.now() - started
    search = Search(str(chosen.design), chosen.report, candidates, n_scored, seconds, message)
    vars(chosen.model)["search"] = search
    return chosen.model
