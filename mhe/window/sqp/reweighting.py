"""A robust loss as a sequence of weighted least-squares problems."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import StagedQP
from arrival_mhe.terms.losses import Loss

# Caution is 1 for plain reweighting and 0 for Newton's model. It falls after a whole step, and rises after a cut one.
_LEAST_CAUTION, _CAUTION_FALL, _CAUTION_RISE = 1e-4, 0.1, 30.0
_NEAR = 0.3  # standard deviations; after a shorter step the convex stand-in has done its work
_LARGEST_ERROR = 1e90  # standard deviations, whose square is still finite


class Reweighting:
    """The quadratic model of a loss during one solve.

    It starts as plain reweighting, which never overshoots, and tends to Newton's model while whole steps succeed.
    A loss that is not convex starts from the solution of a convex stand-in.
    """

    def __init__(self, loss: Loss, has_only_rows: bool) -> None:
        self._final = loss
        self._loss = loss.convex_start()
        self._caution = 1.0
        # A step past the QP's solution can be checked against its rows, but not against other constraints.
        self.may_extrapolate = has_only_rows and self.is_starting

    @property
    def is_starting(self) -> bool:
        """Whether a convex loss still stands in."""
        return self._loss is not self._final

    def adapt(self, was_whole: bool) -> None:
        """After a step, which the line search took whole or not."""
        if was_whole:
            self._caution = max(_CAUTION_FALL * self._caution, _LEAST_CAUTION)
        else:
            self._caution = min(_CAUTION_RISE * self._caution, 1.0)

    def end_start_if_near(self, step: float) -> None:
        if self.is_starting and step < _NEAR:
            self._loss = self._final
            self._caution = 1.0

    def cost(self, qp: StagedQP, v: Array) -> float:
        return float(self._loss.cost(_standardised(qp, v)).sum())

    def length(self, qp: StagedQP, change: Array) -> float:
        """Of a change in v, in standard deviations."""
        return float(np.linalg.norm(_standardised(qp, change)))

    def posed(self, qp: StagedQP, v: Array) -> StagedQP:
        """The QP with the loss's slope at v. Where its curvature is less than the weight, y moves out."""
        e = _standardised(qp, v)
        weight = self._loss.weight(e)
        curvature = self._loss.curvature(e)
        stiffness = curvature + self._caution * (weight - curvature)
        y = qp.y + v * (weight / np.maximum(stiffness, 1e-300) - 1.0)
        return _with_weights(qp, y, stiffness)

    def weighted(self, qp: StagedQP, v: Array) -> StagedQP:
        """The QP with the robust weights at v, for the arrival cost and the covariance."""
        return _with_weights(qp, qp.y, self._final.weight(_standardised(qp, v)))


def _standardised(qp: StagedQP, v: Array) -> Array:
    """e = |v|/σ, which is 0 where nothing was measured. R must be diagonal."""
    sigma = qp.R_root.diagonal(axis1=1, axis2=2)
    return np.where(np.isnan(qp.y), 0.0, np.minimum(np.abs(v / sigma), _LARGEST_ERROR))


def _with_weights(qp: StagedQP, y: Array, weights: Array) -> StagedQP:
    """A rejected reading counts as not measured."""
    kept = weights > 0.0
    R_root = qp.R_root / np.sqrt(np.where(kept, weights, 1.0))[:, None]
    return qp._replace(y=np.where(kept, y, np.nan), R_root=R_root)
