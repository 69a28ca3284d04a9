"""The Kalman filter over a window, which gives the covariances that estimators report."""

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.stages import Stages, filter_through
from arrival_mhe.qp import StagedQP


def last_belief(qp: StagedQP) -> tuple[Array, Array]:
    """The mean and root of the last stage's (x, w, v), given the prior and the measurements but not the bounds."""
    stages = Stages(qp.A, qp.G, qp.Q_root, qp.b, qp.C, qp.R_root, qp.y)
    return filter_through(qp.mean, qp.root, stages)
