import shlex

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from lab import activity, new_nwb, save_nwb, trains
from matplotlib.image import imread
from scipy.io import savemat

from rp_torch.cli.inspect import main
from rp_torch.cli.words import CONF


def test_it_says_what_a_file_holds_and_draws_it(tmp_path, capsys):
    nwb = new_nwb(trains(activity()))
    nwb.add_trial_column("side", "the side that was cued")
    for k, side in enumerate("LRRL"):
        nwb.add_trial(start_time=2.0 * k, stop_time=2.0 * k + 1, side=side)
    picture = tmp_path / "a.png"
    argv = [
        str(save_nwb(nwb, tmp_path)),
        "--trials",
        "trials",
        "--labels",
        "side",
        "-o",
        str(picture),
    ]
    main(argv)
    said = capsys.readouterr().out
    for fact in ("NWB 2", "trials.side", "5 neurons × 200 bins of 20 ms", "trials: 4 of 50 bins"):
        assert fact in said
    assert imread(picture).std() > 0.05
    with pytest.raises(SystemExit):
        main(argv)
    assert "--overwrite" in capsys.readouterr().err


def test_its_choices_and_its_words_work_as_printed(tmp_path, capsys):
    path = tmp_path / "day 1, it's.mat"
    savemat(path, {"before": activity(), "after": activity(300).T * 2})
    with pytest.raises(SystemExit, match="1"):
        main([str(path)])
    said = capsys.readouterr().out
    assert "400 × 5 uint8, 0 to 1" in said
    assert "--variable after" in said

    main([str(path), "--variable", "after", "--units", "3,1"])
    said = capsys.readouterr().out
    assert "Warnings\n  Counts above 1" in said
    assert "--neuron-axis 1" in said
    program, *words = shlex.split(said.splitlines()[-1])
    with initialize_config_dir(str(CONF), version_base=None):
        config = compose("config", words)
    with pytest.warns(UserWarning, match="clipped"):
        np.testing.assert_array_equal(instantiate(config.dataset), activity(300)[:, [3, 1]])
    assert program == "rp-train"


def test_the_options_of_covariates_work_as_printed(tmp_path, capsys):
    np.savez(path := tmp_path / "a.npz", spikes=activity(), x=np.r_[-999, np.arange(399) / 8])
    main([str(path), "--covariates", "{place:x}"])
    said = " ".join(capsys.readouterr().out.split())
    assert "covariate place [400]: -999 to 49.75" in said
    assert "missing=-999" in said

    main([str(path), "--covariates", "{place:x}", "--missing", "{place:[-999,0]}"])
    with initialize_config_dir(str(CONF), version_base=None):
        config = compose("config", shlex.split(capsys.readouterr().out.splitlines()[-1])[1:])
    with pytest.warns(UserWarning, match="2 of 400 bins lack"):
        assert instantiate(config.dataset).covariates["place"].min() == 1 / 8
