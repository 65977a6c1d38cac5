import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import rp_torch as rp
from rp_torch.models.drives import history, splines
from rp_torch.models.drives.base import Context

History, Network, Tuning = rp.drives.History, rp.drives.Network, rp.drives.Tuning
ROWS = np.arange(120)


@pytest.fixture
def raster(recording):
    """Trials that end at 40 and 80, a label that changes at 20, and a gap after row 59."""
    rows = np.arange(121)
    return recording(121, 11, trials=(rows - (rows > 60)) // 40, labels=rows >= 20)[rows != 60]


@pytest.mark.parametrize("sparse_from", [0, 2**21])
def test_history_is_the_sum_of_its_filters_within_each_run(
    raster, scramble, monkeypatch, sparse_from
):
    monkeypatch.setattr(history, "_SPARSE", sparse_from)
    model = scramble(rp.Conditional(None, drive := History(11, (1, 3, 9))), raster)
    x, filters = raster.patterns.float(), drive.filters()
    expected = drive.bias.detach().repeat(120, 1)
    for first, stop in [(0, 40), (40, 60), (60, 80), (80, 120)]:
        for t in range(first, stop):
            for lag in range(1, min(9, t - first) + 1):
                expected[t] += x[t - lag] @ filters[lag - 1]
    assert_allclose(model.logits(raster), expected, atol=1e-5)
    assert_allclose(filters[5, 2, 7], drive.coupling[2, 2, 7].item() / 6**0.5, rtol=1e-6)


@pytest.mark.parametrize(("row", "end"), [(5, 38), (18, 40), (39, 40), (55, 60), (119, 120)])
def test_a_pattern_changes_only_later_logits_of_its_run(raster, scramble, row, end):
    model = scramble(rp.Conditional(None, History(11, hidden=8)), raster)
    changed = raster[:]
    changed.patterns[row] ^= 1
    differs = (model.logits(raster) != model.logits(changed)).any(1)
    assert differs.nonzero().flatten().tolist() == list(range(row + 1, end))


def test_a_network_sees_its_lags_oldest_first_and_zeros_before_a_run(raster):
    light = raster.covariates["light"]
    seen = Network(torch.nn.Identity(), "light", lags=3).inputs(Context.of(raster), ROWS)
    assert_allclose(seen[21], light[19:22], rtol=1e-6)
    assert_allclose(seen[61], [[0, 0], light[60], light[61]], rtol=1e-6)
    table = torch.nn.Embedding(3, 11)
    model = rp.Conditional(None, Network(table, "code"))
    assert torch.equal(model.logits(raster.with_covariates(code=ROWS % 3)), table.weight[ROWS % 3])


def test_splines_agree_with_scipy_and_wrap():
    rng = np.random.default_rng(0)
    weights, points = rng.normal(size=9), rng.uniform(2, 5, (50, 1))
    indices, heights = splines.basis([splines.Axis(2, 5, 9, False)], points, np.zeros(len(points)))
    expected = BSpline(2 + 0.5 * np.arange(-3, 10), weights, 3)(points[:, 0])
    assert_allclose((weights[indices] * heights).sum(1), expected, atol=1e-5)
    points = np.c_[[-1e-6, 1e-6, 7, 21]]
    indices, heights = splines.basis([splines.Axis(0, 7, 9, True)], points, np.zeros(4))
    assert np.ptp((weights[indices] * heights).sum(1)) < 1e-4


@pytest.mark.parametrize(
    "drive",
    [
        History(11, (1, 3, 30)),
        Tuning(11, "angle", period=2 * np.pi),
        Tuning(11, "place", period=(None, 30)),
        Tuning(11, "side"),
    ],
)
@pytest.mark.parametrize("neurons", [np.arange(11), np.array([1, 4, 10])])
def test_terms_give_the_logits_and_gradients_of_forward(raster, scramble, drive, neurons):
    scramble(rp.Conditional(None, drive), raster)
    context, rows = Context.of(raster), slice(33, 101)
    values = np.random.default_rng(0).normal(size=(68, len(neurons))).astype("f4")
    logits = (context.logits([drive], ROWS[rows]) - drive.bias)[:, neurons]
    total = np.zeros_like(values)
    for term in drive.terms(context):
        encoded = term.encode(term.parameter.detach().numpy().reshape(term.size, -1)[:, neurons])
        term.add(encoded, rows, neurons, total)
        term.collect(values, rows, neurons, sums := np.zeros_like(encoded))
        (wanted,) = torch.autograd.grad(logits, term.parameter, torch.tensor(values), True)
        assert_allclose(term.decode(sums), wanted.view(term.size, -1)[:, neurons], atol=1e-4)
    assert_allclose(total, logits.detach(), atol=1e-5)


def test_what_training_did_not_see_is_told(raster, scramble):
    model = scramble(rp.Conditional(None, Tuning(11, "side")), raster)
    with pytest.warns(UserWarning, match="120 of 120 bins.*up"):
        logits = model.logits(raster.with_covariates(side=["up"] * 120))
    assert torch.equal(logits[0], model.drives[0].bias)
    model = scramble(rp.Conditional(None, Tuning(11, "place")), raster)
    with pytest.warns(UserWarning, match="units"):
        model.logits(raster.with_covariates(place=10 * raster.covariates["place"]))
    with pytest.warns(UserWarning, match="radians"):
        rp.Conditional(None, Tuning(11, "angle", period=360)).logits(raster)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: [None, History(11, (2, 2))], "rising"),
        (lambda: [None, History(11, (0, 1))], "edges"),
        (lambda: [History(11)], "or None"),
        (lambda: [None], "one or more drives"),
        (lambda: [rp.Pairwise(4), History(11)], "one number of neurons"),
        (lambda: [None, History(4)], "4 neurons"),
        (lambda: [None, Tuning(11, "speed")], "'speed'.*'angle'"),
        (lambda: [None, Tuning(11, "side", period=3)], "number"),
        (lambda: [None, Tuning(11, "place", period=(1, 2, 3))], "2 dimensions"),
        (lambda: [None, Network(torch.nn.Linear(2, 5), "light")], r"\(120, 5\)"),
        (lambda: [None, Network(torch.nn.Linear(1, 11), "side")], "names"),
    ],
)
def test_mistakes_name_their_cause(raster, build, message):
    with pytest.raises(ValueError, match=message):
        rp.Conditional(*build()).logits(raster)


class Proportional(rp.drives.Drive):
    def __init__(self):
        super().__init__(3, covariates="x")
        self.layer = torch.nn.Linear(1, 3)

    def forward(self, x):
        return self.layer(x)


@pytest.mark.filterwarnings("error:.*Check its units")
@pytest.mark.parametrize("make", [Proportional, lambda: Network(torch.nn.Linear(1, 3), "x")])
def test_a_drive_of_ones_own_notices_another_unit(make, tmp_path):
    raster, x = rp.data.synthetic(3, 600), 1 + np.sin(np.c_[:600] / 9)
    model = rp.Conditional(None, make())
    unfitted = model.state_dict()
    rp.fit(model, raster.with_covariates(x=x), seed=0, progress=False)
    rp.save(model, tmp_path / "model.pt")
    model = rp.load(tmp_path / "model.pt", into=rp.Conditional(None, make()))
    model.logits(raster.with_covariates(x=x / 2))
    for factor in (100, 0.01):
        with pytest.warns(UserWarning, match="'x'.*Check its units"):
            model.logits(raster.with_covariates(x=factor * x))
    model.load_state_dict(unfitted)  # a state with no ranges
    model.logits(raster.with_covariates(x=100 * x))
