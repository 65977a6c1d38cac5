"""Moving threshold units onto a form's faster terms."""

import numpy as np
from scipy import sparse

from rp_torch.kernels.form import Form


def lowered(form: Form, n_first: int) -> Form:
    """An equivalent form with fewer units, given a form that has one feature for each unit.

    Among the first `n_first` units, one that copies a neuron becomes that neuron's rate, and
    [Σ x > θ] becomes a sum of counts. A sweep then spends no time on their synapses.
    """
    if not n_first:
        return form
    n, units, theta = form.n_neurons, form.units, form.theta
    terms = {}
    for row in range(n_first):
        synapses = slice(*units.indptr[row : row + 2])
        inputs = units.indices[synapses]
        if (units.data[synapses] == 1).all() and 0 <= theta[row] < len(inputs):
            if len(inputs) == 1:
                terms[row] = inputs
            elif len(inputs) == n:
                terms[row] = n + np.arange(int(theta[row]) + 1, n + 1)
    kept = np.setdiff1d(np.arange(form.n_units), list(terms))
    rows = np.concatenate([kept, *(np.full(len(t), row) for row, t in terms.items())])
    columns = np.concatenate([2 * n + 1 + np.arange(len(kept)), *terms.values()])
    shape = form.n_features, 2 * n + 1 + len(kept)
    return Form(
        units[kept], theta[kept], sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    )
