import json

import numpy as np
import pytest
import torch
from matplotlib.image import imread

from rp_torch.experiments import Result
from rp_torch.report.style import make_figure


def test_numbers_are_written_as_strict_json_beside_the_figure(tmp_path):
    figure, _ = make_figure(1, 2, panel_size=(2, 1))
    numbers = {"curve": torch.tensor([0.5, torch.nan]), "by_size": {np.int64(8): (np.float32(2),)}}
    Result(figure, numbers, "").save(tmp_path / "new", "demo")

    written = json.loads((tmp_path / "new/demo.json").read_text())
    assert written == {"curve": [0.5, None], "by_size": {"8": [2.0]}}
    assert imread(tmp_path / "new/figures/demo.png").shape[:2] == (110, 440)


def test_numbers_survive_a_figure_that_cannot_be_drawn(tmp_path):
    figure, (axes,) = make_figure()
    axes.set_title(r"$\nosuchsymbol$")
    with pytest.raises(ValueError, match="nosuchsymbol"):
        Result(figure, {"value": 1}, "").save(tmp_path, "demo")
    assert json.loads((tmp_path / "demo.json").read_text()) == {"value": 1}
