"""The checks of benchmarks/calibration.py, on fewer seeds."""

import calibration
import pytest

from rp_torch.evaluation.errors import Measured

COSTLY = ("bimodal", "decode", "explained_bits", "planted", "couplings", "information")


@pytest.mark.parametrize("name", [n for n in calibration.CHECKS if not n.startswith(COSTLY)])
def test_a_stated_rate_holds(name):
    rate, holds = calibration.measure(name, 15 if "draws" in name or "miss" in name else 40)
    assert holds, rate


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in calibration.CHECKS if n.startswith(COSTLY)])
def test_a_stated_rate_holds_after_fitting_or_annealing(name):
    rate, holds = calibration.measure(name, 12)
    assert holds, rate


def test_errors_of_half_the_size_are_noticed(monkeypatch):
    monkeypatch.setattr(Measured, "stderr", property(lambda self: self.variance**0.5 / 2))
    assert not calibration.measure("evaluate: labelled trials", 40)[1]
