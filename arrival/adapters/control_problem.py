"""Reading and restating a problem of python-control. It calls our w `v`, and our v `w`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array

Advance = Callable[[int, Array, Array], Array]  # from a stage, its state and its w to the next state

_PROBES = 3  # random directions in which two quadratic costs are compared
_COST_TOLERANCE = 1e-3  # forgives a covariance typed with four digits
_FLOW_TOLERANCE = 1e-10  # well below what the check of the model allows


class Weights(NamedTuple):
    """One sample's cost is |process·w|² + |measurement·v|²."""

    process: Array
    measurement: Array

    def cost(self, w: Array, v: Array) -> float:
        return float(np.sum((self.process @ w) ** 2) + np.sum((self.measurement @ v) ** 2))


def has_weights(problem: Any, weights: Weights, x: Array, u: Array) -> bool:
    """Whether the problem's cost is that of these weights.

    A continuous problem may also state them per unit of time: as the densities Q / dt and R dt, or as
    the variance Q / dt² of a rate that is held.
    """
    dt = 1.0
    if problem.system.isctime() and len(problem.timepts) > 1:
        dt = float(np.median(np.diff(problem.timepts)))
    no_w = np.zeros(len(weights.process))
    no_v = np.zeros(len(weights.measurement))
    base = problem.integral_cost(x, u, no_w, no_v)
    process = [problem.integral_cost(x, u, w, no_v) - base for w in _unit_noises(weights.process)]
    measurement = [problem.integral_cost(x, u, no_w, v) - base for v in _unit_noises(weights.measurement)]
    return _all_near_one_of(process, [1.0, dt, dt**2]) and _all_near_one_of(measurement, [1.0, 1.0 / dt])


def _unit_noises(weight_root: Array) -> Array:
    """Rows that each cost 1."""
    directions = np.random.default_rng(0).normal(size=(len(weight_root), _PROBES))
    return np.linalg.solve(weight_root, directions / np.linalg.norm(directions, axis=0)).T


def _all_near_one_of(costs: list[float], choices: list[float]) -> bool:
    return any(np.allclose(costs, choice, rtol=_COST_TOLERANCE, atol=0.0) for choice in choices)


def restated(problem: Any, weights: list[Weights], advance: Advance | None = None) -> Any:
    """A copy of the problem with each sample's own weights. With `advance`, it is discrete in those steps."""
    import control.optimal  # type: ignore[import-untyped]

    def next_state(t: float, x: Array, inputs: Array, params: Any) -> Array:
        assert advance is not None
        return advance(int(np.searchsorted(problem.timepts, t)), x, inputs[copy.dist_idx])

    def output(t: float, x: Array, inputs: Array, params: Any) -> Any:
        return problem.system.output(t, x, inputs)

    def cost(unknowns: Array) -> float:
        x, _, w, v = copy._compute_states_inputs(unknowns)
        stages = sum(stage.cost(w[:, k], v[:, k]) for k, stage in enumerate(weights))
        return float(stages + problem.terminal_cost(x[:, 0], copy.x0))

    system = problem.system
    if advance is not None:
        system = control.nlsys(
            next_state,
            output,
            states=system.state_labels,
            inputs=system.input_labels,
            outputs=system.output_labels,
            dt=True,
        )
    copy = control.optimal.OptimalEstimationProblem(
        system,
        problem.timepts,
        problem.integral_cost,
        terminal_cost=problem.terminal_cost,
        trajectory_constraints=problem.trajectory_constraints,
        control_indices=problem.control_indices,
        disturbance_indices=problem.disturbance_indices,
        minimize_kwargs=problem.minimize_kwargs,
    )
    copy._cost_function = cost  # `integral_cost` is not told which sample it is at
    return copy


def flow(system: Any, span: Array, x: Array, inputs: Array) -> Array:
    """The continuous system's state at the end of the span, with its inputs held."""
    from scipy.integrate import solve_ivp

    solution = solve_ivp(
        lambda t, state: system.dynamics(t, state, inputs),
        span,
        x,
        method="LSODA",
        rtol=_FLOW_TOLERANCE,
        atol=_FLOW_TOLERANCE,
    )
    if not solution.success:
        raise ValueError(
            f"the system cannot be integrated from {x} ({solution.message}); check its equations"
        )
    return np.asarray(solution.y[:, -1])


def noise_gains(system: Any, span: Array, x: Array, inputs: Array, nudges: Array) -> list[Array]:
    """The effect of each row of `nudges` as a column, in each way that G is written for a continuous system.

    Those are the disturbances' input matrix, that times dt, and the response to a disturbance that is held.
    """
    start, end = span
    rate = system.dynamics(start, x, inputs)
    direct = np.column_stack([system.dynamics(start, x, inputs + nudge) - rate for nudge in nudges])
    # Central, since over a whole interval a nonlinear system's curvature shows.
    held = [flow(system, span, x, inputs + nudge) - flow(system, span, x, inputs - nudge) for nudge in nudges]
    return [direct, direct * (end - start), np.column_stack(held) / 2]
