"""Data frames as patterns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import rp_torch as rp
from rp_torch.data import check_patterns
from rp_torch.data.patterns import column_names


@pytest.fixture
def frame(matrix):
    types = {"a": bool, "b": float, "c": "Int64", "d": "boolean", "e": object}
    return pd.DataFrame(matrix, columns=list("abcdefg")).astype(types)


def test_columns_of_mixed_types(frame, matrix):
    assert_array_equal(check_patterns(frame, 7), matrix)
    assert column_names(frame) == tuple("abcdefg")
    assert column_names(pd.DataFrame(matrix)) is None


@pytest.mark.parametrize("values", [np.arange(120) / 50, "left", pd.array([1, None] * 60)])
def test_a_column_that_is_no_neuron_is_named(frame, values):
    with pytest.raises(ValueError, match=r"columns \['extra'\].*load_raster"):
        check_patterns(frame.assign(extra=values), 7)


@pytest.mark.slow
def test_column_names_become_unit_names(frame, matrix):
    assert rp.Raster(frame).unit_ids == tuple("abcdefg")
    model = rp.Independent(7)
    rp.fit(model, frame, progress=False)
    assert tuple(model.unit_ids) == tuple("abcdefg")
    assert_array_equal(model.log_prob(frame).detach(), model.log_prob(matrix).detach())
    assert_array_equal(
        model.log_prob(frame.iloc[:, ::-1]).detach(), model.log_prob(matrix).detach()
    )
