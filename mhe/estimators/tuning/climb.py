"""The top of a linear Gaussian record's likelihood, by Newton's steps with the average information.

That matrix (Gilmour, Thompson and Cullis 1995) costs one filter of means for each variance. The steps are taken in the
variances themselves, since in their logarithms the surface is flat wherever one is far too small.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from arrival_mhe.base.arrays import Array
from arrival_mhe.estimators.tuning.problem import Problem
from arrival_mhe.filters import innovations as kernels
from arrival_mhe.filters.innovations import Innovations, Slopes, log_densities
from arrival_mhe.filters.stages import Stages

_MOST_STEPS = 200
_LARGEST_FALL = 0.99  # the share of itself that a variance may lose in one step
_NEGLIGIBLE = (
    1e-7  # the log-likelihood that hangs on a variance which is as good as zero, and falls no further
)
_DAMPING = 1e-8  # of the information's diagonal, for variances that the data cannot tell apart
_HALVINGS = 16  # of a step, before the top counts as reached
_LARGEST_CORRECTION = 1e12  # of the information, for a variance that is far off
_NO_INFORMATION = 1e-200
_RANGE = 1e40  # of a factor either way. Only data without any noise lead there


class Point(NamedTuple):
    factors: Array
    loglik: float
    stages: Stages
    innovations: Innovations


class Derivatives(NamedTuple):
    """By the logarithm of each group's factor."""

    gradient: Array
    information: Array
    excess: Array  # how much larger each noise looks in the data than it should. At the top it is 1


class Top(NamedTuple):
    factors: Array
    loglik: float
    information: Array
    gain: float  # in log-likelihood, over the start
    is_reached: bool


class Surface:
    """The log-likelihood of one tangent. Each row of `groups` marks the factors that move together."""

    def __init__(self, problem: Problem, stages: Stages, groups: Array) -> None:
        self._problem = problem
        self._stages = stages
        self._groups = groups

    def at(self, factors: Array) -> Point:
        w, v = self._problem.moments(factors)
        stages = self._stages._replace(Q_root=w.roots, R_root=v.roots)
        means = self._side_by_side(w.means, v.means)
        found = Innovations(*kernels.innovations(*self._problem.start, stages[:], means))
        is_sound = np.array_equal(np.isfinite(found.errors), ~np.isnan(stages.y))
        loglik = float(log_densities(found.errors, found.variances).sum()) if is_sound else -np.inf
        return Point(factors, loglik, stages, found)

    def _side_by_side(self, of_w: Array, of_v: Array) -> Array:
        both = np.empty((max(len(of_w), len(of_v)), of_w.shape[1] + of_v.shape[1]))
        both[:, : of_w.shape[1]] = of_w
        both[:, of_w.shape[1] :] = of_v
        return both

    def derivatives(self, point: Point) -> Derivatives:
        """With a slope dΣ of a noise's covariance and dμ of its mean, the gradient is Σ dμᵀr + ½ rᵀdΣ r - ½ tr(N dΣ)."""
        slopes = Slopes(*kernels.slopes(point.stages[:], *point.innovations))
        count = len(self._groups)
        seen, expected, by_means = np.zeros((3, count))
        responses = np.zeros((count, 2, point.stages.y.size))
        for g, group in enumerate(self._groups):
            pushes, shifts, expected[g] = self._effects(point.factors, slopes, np.flatnonzero(group).tolist())
            seen[g] = 0.5 * np.vdot(pushes, slopes.r)
            responses[g, 0] = np.sqrt(0.5) * self._response(point, pushes)
            if shifts.any():
                by_means[g] = np.vdot(shifts, slopes.r)
                responses[g, 1] = self._response(point, shifts)
        rows = responses.reshape(count, -1)
        is_telling = (seen > 0.0) & (expected > 0.0) & (by_means == 0.0)
        excess = np.divide(seen, expected, out=np.ones(count), where=is_telling)
        return Derivatives(by_means + seen - expected, rows @ rows.T, excess)

    def _effects(self, factors: Array, slopes: Slopes, members: list[int]) -> tuple[Array, Array, float]:
        """dΣ r and dμ at each sample, and the sum of ½ tr(N dΣ)."""
        problem = self._problem
        of_w, of_v = problem.split(factors)
        pushes, shifts = np.zeros((2, *slopes.r.shape))
        expected = 0.0
        for i in members:
            if i < len(of_w):
                slope, N, part = problem.w.slopes(of_w, i), slopes.N_w, slice(problem.model.nw)
            else:
                slope, N, part = (
                    problem.v.slopes(of_v, i - len(of_w)),
                    slopes.N_v,
                    slice(problem.model.nw, None),
                )
            r = slopes.r[:, part]
            pushes[:, part] += (
                r @ slope.covariances[0] if len(N) == 1 else np.einsum("kij,kj->ki", slope.covariances, r)
            )
            shifts[:, part] += slope.means
            expected += 0.5 * float(np.vdot(N, slope.covariances))
        return pushes, shifts, expected

    def _response(self, point: Point, pushes: Array) -> Array:
        return kernels.response(point.stages[:], *point.innovations, pushes).ravel()

    def climb(self, factors: Array, tolerance: float, tick: Callable[[], None]) -> Top:
        """Until a step promises less log-likelihood than the tolerance."""
        point = self.at(factors)
        start = point.loglik
        if not np.isfinite(start):
            raise FloatingPointError("the filter's predictions are not finite")
        for _ in range(_MOST_STEPS):
            tick()
            derivatives = self.derivatives(point)
            step = _newton_step(derivatives)
            is_close = derivatives.gradient @ step < tolerance
            if is_close or (higher := self._along(point, step)) is None:
                return Top(point.factors, point.loglik, derivatives.information, point.loglik - start, True)
            point = higher
        return Top(point.factors, point.loglik, derivatives.information, point.loglik - start, False)

    def _along(self, point: Point, step: Array) -> Point | None:
        """A higher point, if there is one. A rise that is too large is halved in its logarithm."""
        for _ in range(_HALVINGS):
            trial = self.at(np.clip(point.factors * (1.0 + step @ self._groups), 1.0 / _RANGE, _RANGE))
            if trial.loglik > point.loglik:
                return trial
            step = np.where(step > 1.0, np.sqrt(1.0 + np.abs(step)) - 1.0, 0.5 * step)
        return None


def _newton_step(derivatives: Derivatives) -> Array:
    """The share of itself by which each factor should change: the top of the quadratic model, with no fall too far.

    The average information grows with the data's size, and far from the top that would allow little more than a
    doubling. Divided by the excess, it gives a lone variance its best value in one step.
    """
    gradient, information, excess = derivatives
    step = np.zeros(len(gradient))
    moves = information.diagonal() > _NO_INFORMATION
    if not moves.any():
        return step
    sizes = np.sqrt(information.diagonal()[moves])
    correlations = information[np.ix_(moves, moves)] / np.outer(sizes, sizes)
    units = sizes / np.sqrt(np.clip(excess[moves], 1.0 / _LARGEST_CORRECTION, _LARGEST_CORRECTION))
    L = np.linalg.cholesky(correlations + _DAMPING * np.eye(len(sizes)))
    is_negligible = np.maximum(np.abs(gradient[moves]), sizes) < _NEGLIGIBLE
    lowest = np.where(is_negligible, 0.0, -_LARGEST_FALL * units)
    above_lowest, _ = nnls(
        L.T, np.linalg.solve(L, gradient[moves] / units) - L.T @ lowest, maxiter=50 * len(sizes)
    )
    step[moves] = np.maximum((lowest + above_lowest) / units, -_LARGEST_FALL)
    return step
