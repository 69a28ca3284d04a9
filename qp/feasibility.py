"""Tell an infeasible window from a solver's failure, and soften one."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.scaling import Scaling
from arrival_mhe.qp.sparse import SparseForm

# A softened row costs as much, per standard deviation of violation, as a thousand of noise.
_SOFTNESS = 1e-6


def is_infeasible(qp: StagedQP) -> bool:
    """Whether every trajectory violates some hard row, decided by a linear programme."""
    with np.errstate(all="ignore"):
        form = SparseForm(Scaling(qp).qp)
    if not np.isfinite(form.M.data).all() or np.isnan([form.lower, form.upper]).any():
        return False
    violation = sparse.csc_matrix(-form.is_inequality[:, None].astype(float))
    rows = sparse.bmat([[form.M, violation], [-form.M, violation]], format="csr")
    limits = np.concatenate([form.upper, -form.lower])
    finite, free = np.isfinite(limits), form.M.shape[1]
    cost = np.append(np.zeros(free), 1.0)
    least = linprog(cost, rows[finite], limits[finite], bounds=[(None, None)] * free + [(0.0, None)])
    return bool(least.status == 0 and least.fun > 1e-7)


def softened(qp: StagedQP) -> StagedQP:
    """The window with a stiff quadratic penalty in place of each hard row. It is always feasible."""
    spreads = Scaling(qp).row_scale
    return qp._replace(softness=np.maximum(qp.softness, _SOFTNESS * spreads**2))
