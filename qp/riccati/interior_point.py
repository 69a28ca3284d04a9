"""The method behind the fast path: Mehrotra's predictor-corrector on the same sweep.

With slacks s and multipliers λ for each finite bound, a Newton step observes each row at a target with
variance 1/Σ(λ/s). It needs no starting guess and no independence among the active rows.
"""

from collections.abc import Iterator

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP, apply
from arrival_mhe.qp.riccati.held import HeldRows

_MAX_ITERATIONS = 70
_TO_BOUNDARY = 0.995
_SIGN = np.array([-1.0, 1.0])[:, None, None]  # lower, upper


def iterates(qp: StagedQP) -> Iterator[tuple[Solution, Array, float]]:
    """Yield each Newton point, the side on which each row seems active, and the distance still to go.

    Convergence is assured from a start whose multipliers exceed the optimal ones, so a run that has not
    satisfied the caller is followed by one from further out.
    """
    for boldness in 1e2, 1e6:
        yield from _follow_path(qp, boldness)


def _follow_path(qp: StagedQP, boldness: float) -> Iterator[tuple[Solution, Array, float]]:
    held = HeldRows(qp)
    free = held.solve()
    _, spread = held.scales()
    bounds = np.stack(qp.bounds())
    finite = np.isfinite(bounds)
    if not finite.any():
        return
    # Rows are measured in their own standard deviations from here on.
    bounds = np.where(finite, bounds, 0.0) / spread
    softness = qp.softness / spread**2
    slack = _SIGN * (bounds - apply(qp.E, free.z) / spread)
    start = max(1.0, -slack[finite].min())
    slack = np.where(finite, np.maximum(slack, start), 1.0)
    dual = finite * boldness * start**2 / slack
    infeasibility = start

    def newton(centre: Array) -> tuple[Solution, Array, Array]:
        """The step towards s λ = centre."""
        stiffness = dual / slack
        pull = finite * centre / slack + dual
        total = np.maximum(stiffness.sum(axis=0), 1e-100)
        target = (stiffness * bounds - _SIGN * pull).sum(axis=0) / total
        variance = np.where(finite.any(axis=0), 1.0 / total + softness, np.inf)
        point = held.solve(target * spread, variance * spread**2)
        force = point.multipliers * spread
        # The row's value is target + force/total. Taking it from z would lose a tiny slack to rounding.
        gap = (stiffness[::-1] * (bounds - bounds[::-1]) + (_SIGN * pull).sum(axis=0) - force) / total
        new_slack = np.where(finite, _SIGN * gap, 1.0)
        return point, new_slack - slack, finite * (pull - stiffness * new_slack) - dual

    def longest(d_slack: Array, d_dual: Array) -> float:
        shrinking = max((-d_slack / slack)[finite].max(), (-d_dual[finite] / dual[finite]).max())
        return float(1.0 / max(shrinking, 1e-12))

    def is_safe(d_slack: Array, d_dual: Array, step: float) -> bool:
        """Whether the step lowers the gap, which it must once the point is feasible."""
        products = ((slack + d_slack) * (dual + d_dual))[finite]
        lowers = products.mean() <= (1.0 - 0.1 * step) * gap
        return bool(lowers or infeasibility > 1e-3 * gap**0.5)

    for iteration in range(1, _MAX_ITERATIONS + 1):
        gap = (slack * dual)[finite].mean()
        _, d_slack, d_dual = newton(np.zeros_like(slack))
        step = min(1.0, longest(d_slack, d_dual))
        reachable = ((slack + step * d_slack) * (dual + step * d_dual))[finite].mean()
        # After a short predictor step the second-order term is not to be trusted in full.
        point, d_slack, d_dual = newton(gap * (reachable / gap) ** 3 - step * d_slack * d_dual)
        step = min(1.0, _TO_BOUNDARY * longest(d_slack, d_dual))
        if step < 0.1 or not is_safe(step * d_slack, step * d_dual, step):
            # Mehrotra's heuristic can stall or cycle. A damped step along the central path cannot.
            point, d_slack, d_dual = newton(np.full_like(slack, 0.4 * gap))
            step = min(1.0, _TO_BOUNDARY * longest(d_slack, d_dual))
            while step > 1e-3 and not is_safe(step * d_slack, step * d_dual, step):
                step *= 0.7
        slack, dual = slack + step * d_slack, dual + step * d_dual
        infeasibility *= 1.0 - step
        distance = max(float(np.sqrt(gap)), infeasibility)
        if not np.isfinite(point.z).all() or not distance < 1e12 * start:
            return
        pressure = dual / slack
        side = np.where(pressure.max(axis=0) > 1.0, np.sign(pressure[1] - pressure[0]), 0.0)
        yield point._replace(iterations=2 * iteration), side, distance
        if distance < 1e-10 or step < 1e-3:
            return
