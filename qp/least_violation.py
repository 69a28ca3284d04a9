"""Tell an infeasible window from a solver's failure, by a linear programme."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.sparse import SparseForm

_RESOLVED = 1e-7  # standard deviations: the programme's own tolerance


def is_infeasible(scaled: StagedQP) -> bool:
    """Whether every trajectory violates some hard row of a window that has been through `Scaling`.

    Minimise t ≥ 0 subject to lower - t ≤ M u ≤ upper + t, with t on the inequalities alone.
    """
    with np.errstate(all="ignore"):
        form = SparseForm(scaled)
    if not np.isfinite(form.M.data).all() or np.isnan([form.lower, form.upper]).any():
        return False
    violation = sparse.csc_matrix(-form.is_inequality[:, None].astype(float))
    rows = sparse.bmat([[form.M, violation], [-form.M, violation]], format="csr")
    limits = np.concatenate([form.upper, -form.lower])
    finite = np.isfinite(limits)
    unknowns = form.M.shape[1]
    cost = np.append(np.zeros(unknowns), 1.0)
    ranges = [(None, None)] * unknowns + [(0.0, None)]
    least = linprog(cost, rows[finite], limits[finite], bounds=ranges)
    return bool(least.success and least.fun > _RESOLVED)
