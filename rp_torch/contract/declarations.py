"""The plain data in which a model says what it can do."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rp_torch.checks import check_count
from rp_torch.kernels.form import Form
from rp_torch.nn import Projection, Threshold
from rp_torch.nn.arrays import Matrix, Numbers, as_matrix, one_each


class FeatureGroup(NamedTuple):
    """`size` consecutive features of one `kind`, which have their own strength in `l2`.

    The kinds with defaults of their own are `"rates"`, `"pairs"`, `"synchrony"`, `"projections"`
    and `"groups"`; any other is `"features"`. A fit must not move a `frozen` group.
    """

    kind: str
    size: int
    frozen: bool = False


class Rewirable(NamedTuple):
    """Threshold projections that may be replaced. Their features begin at `start` in the readout.

    Pruning draws new ones with `indegree` and the distribution `weights`. If `adapts`, a fit
    searches for them instead, with at most `indegree` inputs.
    """

    start: int
    projection: Projection
    threshold: Threshold
    indegree: float
    weights: str = "normal"
    adapts: bool = False

    def read(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Returns copies of the weights `[projections, neurons]` and thresholds `[projections]`."""
        return self.projection.to_scipy(), one_each("theta", self.threshold.theta)

    def write(self, weights: sparse.csr_array, theta: np.ndarray) -> None:
        """Put these in the place of what `read` returns."""
        self.projection.rewire(weights)
        self.threshold.theta.copy_(torch.from_numpy(theta).to(self.threshold.theta.dtype))


class Sigmoids(NamedTuple):
    """Features sigmoid(bias + Σ_k weight_ik · x[inputs_ik]), whose weights may be learned.

    `inputs` and `weight` are `[features, indegree]`, with no neuron twice in a row. `bias` is one
    number or `[features]`.
    """

    inputs: Tensor
    weight: Tensor
    bias: float | Tensor


class Components(NamedTuple):
    """A mixture of independent populations, in which component k has the weight exp(−readout_k).

    `log_odds` is the parameter `[components, neurons]`. EM trains `n_members` equal blocks of the
    components from separate starts.
    """

    log_odds: Tensor
    n_members: int = 1


CompiledForm = Form | Sigmoids | Components
"""What `EnergyModel.compiled_form` may return."""


def thresholds(weights: Matrix, theta: Numbers) -> Form:
    """Returns the features [Σ_j weights_ij x_j > θ_i], for `weights [features, neurons]`.

    The weights are dense or SciPy sparse, and `theta` is one number or `[features]`. Small
    multiples of one step, such as whole numbers, sample fastest.
    """
    matrix = as_matrix("weights", weights)
    return Form.of_units(matrix, one_each("theta", theta, matrix.shape[0]))


def rates(n_neurons: int) -> Form:
    """Returns the features x_j."""
    return Form.of_terms(check_count("n_neurons", n_neurons), "rates")


def pairs(n_neurons: int) -> Form:
    """Returns the features x_i x_j for (0, 1), (0, 2), …, (1, 2), …."""
    return Form.of_terms(check_count("n_neurons", n_neurons), "pairs")


def synchrony(n_neurons: int) -> Form:
    """Returns the features [Σ x = K] for K = 0, …, `n_neurons`."""
    return Form.of_terms(check_count("n_neurons", n_neurons), "synchrony")
