from pathlib import Path

import numpy as np
import pandas as pd

import rp_torch as rp


def test_a_saved_model_is_analysed_and_not_judged_on_its_own_data(rp_analyze):
    raster, model = rp.data.synthetic(6, 3000), rp.Pairwise(6)
    rp.fit(model, raster, seed=0, progress=False)
    rp.save(model, "model.pt")
    np.save("spikes.npy", raster.patterns.numpy())
    outcome = rp_analyze("model.pt spikes.npy")
    assert outcome.code == 0
    assert "pairs are coupled" in outcome.out
    expected = rp.analysis.couplings(model, raster).to_dataframe()
    pd.testing.assert_frame_equal(pd.read_csv("analysis/tables/couplings.csv"), expected)
    page = Path("analysis/report.html").read_text(encoding="utf-8")
    assert "Heat capacity" in page
    assert "held-out" not in page
    assert "--overwrite" in rp_analyze("model.pt spikes.npy").error


def test_a_finished_run_can_be_given_more_analyses(rp_train):
    job = "dataset.n_neurons=6 dataset.n_patterns=1000 model=pairwise hydra.run.dir=run"
    assert rp_train(f"{job} analysis=none").code == 0
    assert not Path("run/tables").exists()
    assert "coupled" in rp_train("resume=run analysis=all").out
    assert Path("run/tables/heat_capacity.csv").exists()
