"""Make an infeasible window feasible."""

import numpy as np

from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.held import scaling_of

# A softened row costs as much, per standard deviation of violation, as a thousand of noise.
_SOFTNESS = 1e-6


def softened(qp: StagedQP) -> StagedQP:
    """The window with a stiff quadratic penalty in place of each hard row. It is always feasible."""
    spreads = scaling_of(qp).row_scale
    return qp._replace(softness=np.maximum(qp.softness, _SOFTNESS * spreads**2))
