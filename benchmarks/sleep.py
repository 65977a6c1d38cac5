"""Waking and sleep in head-direction cells: the figure and numbers of docs/what-it-found.md."""

import math
import os
from pathlib import Path

import numpy as np

import rp_torch as rp
from rp_torch.report.style import make_figure

FILE = Path(os.environ["RP_TORCH_DATA"], "dataHD.mat")
STATES = {"Qrun": "waking", "Qrem": "REM sleep", "Qsws": "slow-wave sleep"}

figure, panels = make_figure(2, 2, panel_size=(4.2, 3.3))
wake = rp.load_raster(FILE, variable="Qrun", covariates="angRun", matrix_bin_size=0.01)
cells = rp.analysis.encoding(wake, ["angRun"], period={"angRun": 2 * math.pi})
rp.report.plot_encoding(panels[0], cells)
print(cells.describe())

directions = wake.counts.numpy().T @ np.exp(1j * wake.covariates["angRun"].ravel())
order = np.argsort(np.angle(directions)).tolist()
pairs = {}
for axes, (variable, state) in zip(panels[1:], STATES.items(), strict=True):
    raster = rp.load_raster(FILE, variable=variable, matrix_bin_size=0.01)
    model = rp.Pairwise(raster.n_neurons)
    rp.fit(model, raster, seed=0, progress=False)
    couplings = rp.analysis.couplings(model, raster, neurons=order)
    rp.report.plot_couplings(axes, couplings)
    axes.set_title(state)
    pairs[state] = couplings.to_dataframe().coupling
    likeness = pairs[state].corr(pairs["waking"])
    print(state, couplings, f"correlation with waking {likeness:.2f}, SD {pairs[state].std():.2f}")
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "sleep.png", dpi=90)
