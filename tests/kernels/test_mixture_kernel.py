import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from rp_torch.kernels.mixture import Spikes, expected_counts, log_sums, make_table


@pytest.mark.parametrize(("n_components", "spread"), [(1, 1), (63, 1), (64, 3), (200, 30)])
def test_shares_and_sums_match_dense_arithmetic(n_components, spread):
    rng = np.random.default_rng(0)
    patterns = (rng.random((300, 37)) < rng.random((300, 1))).astype(np.uint8)
    patterns[0], patterns[1], patterns[-1] = 0, 1, 0
    log_odds = rng.normal(-1, spread, (37, n_components)).astype(np.float32)
    silent = rng.normal(-5, spread, n_components).astype(np.float32)
    joint = patterns @ log_odds.astype(float) + silent

    spikes, table = Spikes.of(patterns), make_table(log_odds, silent)
    counts, sums = expected_counts(spikes, table)

    np.testing.assert_allclose(sums, logsumexp(joint, 1), atol=2e-5 * spread)
    np.testing.assert_array_equal(log_sums(spikes, table), sums)
    expected = np.c_[patterns, np.ones(300)].T @ softmax(joint, 1)
    np.testing.assert_allclose(counts[:, :n_components], expected, rtol=1e-3, atol=1e-6)
    assert not counts[:, n_components:].any()
