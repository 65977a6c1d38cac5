"""Noise correlations from Hebbian learning (Nassar and Bhandari, figure 4)."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from rp_torch.checks import check_count
from rp_torch.experiments import journal
from rp_torch.experiments.learners import over_learners
from rp_torch.experiments.result import Result
from rp_torch.report.style import make_figure
from rp_torch.studies.noise_correlations import (
    HEBBIAN_CALIBRATED,
    HEBBIAN_STATED,
    learn_correlations,
)
from rp_torch.studies.noise_correlations.hebbian import HebbianResult

#: The paper's learning rate, given quieter inputs and twenty times the trials.
HEBBIAN_LONGER = {"learning_rate": 5e-5, "n_trials": 2000, "input_variance": 1.0}


def run(
    *,
    seed: int | None,
    stated: Mapping[str, Any] = HEBBIAN_STATED,
    calibrated: Mapping[str, Any] = HEBBIAN_CALIBRATED,
    longer: Mapping[str, Any] = HEBBIAN_LONGER,
    n_runs: int = 50,
) -> Result:
    """Train the Hebbian layer under three sets of arguments to `learn_correlations`.

    The figure shows the first learner of each; the numbers are means over learners.
    """
    check_count("n_runs", n_runs, minimum=2)
    settings = {"stated": dict(stated), "calibrated": dict(calibrated), "longer": dict(longer)}
    learn = partial(learn_correlations, n_runs=n_runs, seed=seed)
    learned = [journal.step(HebbianResult, partial(learn, **one)) for one in settings.values()]
    table = over_learners(
        within_pool=[one.within_pool for one in learned],
        between_pools=[one.between_pools for one in learned],
    )

    figure, panels = make_figure(1, len(settings), panel_size=(2.7, 2.8))
    for axes, name, one, mean in zip(panels, settings, learned, table["within_pool"], strict=True):
        matrix = torch.corrcoef(one.residuals[0].T).numpy()
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        axes.set_title(f"{name}: {mean:z.3f} within a pool", size=10)
        axes.set_xlabel("hidden neuron")
    panels[0].set_ylabel("hidden neuron")
    figure.colorbar(image, ax=panels, label="noise correlation", shrink=0.75)

    numbers = {
        name: one | {measure: values[i] for measure, values in table.items()}
        for i, (name, one) in enumerate(settings.items())
    }
    within = table["within_pool"]
    summary = (
        f"The noise correlation within a pool is {within[0]:.4f} at the stated settings, "
        f"{within[1]:.3f} at the calibrated ones and {within[2]:.3f} with longer training. "
        f"The paper reports 0.55."
    )
    return Result(figure, numbers, summary)
