"""python-control's `OptimalEstimationProblem`."""

import warnings
from typing import Any

import numpy as np

from arrival_mhe.arrival.adapters.control_problem import (
    Weights,
    flow,
    has_weights,
    noise_gains,
    restated,
)
from arrival_mhe.arrival.adapters.peer import PeerArrival, weight_root
from arrival_mhe.arrival.agreement import deviations
from arrival_mhe.arrival.standalone import takes_noise
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.filters.maps import AffineMap

_GAIN_TOLERANCE = 0.05  # of a noise's effect; their gain is a difference quotient over one deviation


class ControlArrival(PeerArrival):
    """Pass `terminal_cost` to the problem, and call `compute_estimate` here instead of there.

    The problem has horizon + 1 time points. Its first node is measured, so it takes `prior` as it is.

    On a continuous system, python-control joins the inputs by straight lines, takes one trapezoid for each
    interval, and halves the weight of the first and last measurement. No arrival cost makes a filter of
    that, so the problem is solved on the sampled system, where its disturbance is our w.
    """

    _advice = (
        "Give the system the equations and the order of signals that our model has, and check its dt, or "
        "the spacing of timepts, against our dt"
    )
    _factor: Array | None = None  # the prior's weight root, kept during a solve

    def terminal_cost(self, x: Array, mean: Array) -> float:
        """Without the factor ½, like `gaussian_likelihood_cost`."""
        factor = self.prior.weight_root if self._factor is None else self._factor
        return float(np.sum((factor @ (x - mean)) ** 2))

    def compute_estimate(self, problem: Any, Y: Values, U: Values = None, **options: Any) -> Any:
        """Solve one window and move the prior on. As in python-control, time runs along the last axis."""
        self._refuse_angles()
        self._check_sizes(problem)
        y, u = checks.records(_by_sample(Y), _by_sample(U), self.model.ny, self.model.nu)
        if len(y) != self.horizon + 1 or np.isnan(y).any():
            raise ValueError(
                f"Y must have {self.horizon + 1} columns and no NaN, since python-control has no missing data"
            )
        continuous = problem.system.isctime()
        if continuous:
            self._follow_intervals(np.diff(problem.timepts), "timepts")
        solved = self._as_ours(problem, u)
        result = self._solve(solved, y, u, options)

        x = np.reshape(result.states, (-1, len(y))).T
        w = np.reshape(result.inputs, (-1, len(y))).T
        v = np.reshape(result.outputs, (-1, len(y))).T
        for stage in range(len(y)):
            self._check_sensor(self._first + stage, x[stage], u[stage], y[stage] - v[stage])
        if continuous and self.horizon:
            self._check_flow(problem.system, solved, x, u)
        self.update(x, y, u, W=w)
        return result

    def _check_sizes(self, problem: Any) -> None:
        if problem.terminal_cost != self.terminal_cost or len(problem.timepts) != self.horizon + 1:
            raise ValueError(
                f"the problem needs terminal_cost=arrival.terminal_cost and {self.horizon + 1} time points"
            )
        ours, theirs = self.model, problem.system
        if (theirs.nstates, theirs.noutputs) != (ours.nx, ours.ny) or theirs.ninputs < ours.nw:
            raise ValueError(
                f"the system must have {ours.nx} states, {ours.ny} outputs, and inputs for {ours.nu} controls "
                f"and {ours.nw} disturbances; got {theirs.nstates}, {theirs.noutputs} and {theirs.ninputs}"
            )

    def _as_ours(self, problem: Any, u: Array) -> Any:
        """The problem itself, or a copy where it is continuous or our weights vary within the window."""
        x = self.prior.mean
        transitions = [self._transition(k, u[k]) for k in range(max(self.horizon, 1))]
        tangents = [transition.linearised(x) for transition in transitions]
        # The last node's disturbance drives nothing, so any weight will do.
        weights = [
            self._weights(tangents[min(k, len(tangents) - 1)], self._first + k, u[k]) for k in range(len(u))
        ]
        initial = self._weights(self.model.transition(0, u[0]).linearised(x), 0, u[0])
        is_ours = any(has_weights(problem, each, x, u[0]) for each in [initial, *weights])

        def advance(stage: int, state: Array, w: Array) -> Array:
            if takes_noise(self.model):
                model: Any = self.model
                return np.ravel(model.simulate(self._first + stage, state[None], u[stage], w[None]))
            return transitions[stage](state) + tangents[stage].gain @ w

        cause = "the problem's cost is not gaussian_likelihood_cost(system, Q, R) with our model's Q and R"
        if problem.system.isctime():
            if not is_ours:
                raise ValueError(f"{cause}. Use that cost, or sample the system to keep another one")
            return restated(problem, weights, advance)
        if not is_ours:
            warnings.warn(f"{cause}, which the arrival cost assumes", stacklevel=3)
            return problem
        if all(has_weights(problem, each, x, u[0]) for each in weights):
            return problem
        return restated(problem, weights)

    def _weights(self, transition: AffineMap, sample: int, u: Array) -> Weights:
        sensor = self.model.sensor(sample, u).linearised(self.prior.mean)
        return Weights(process=weight_root(transition.root), measurement=weight_root(sensor.root))

    def _solve(self, problem: Any, y: Array, u: Array, options: dict[str, Any]) -> Any:
        # python-control would start from zero, however far away the states are.
        guess = np.tile(self.prior.mean[:, None], len(y)), np.zeros((self.model.nw, len(y)))
        defaults = {"print_summary": False, "initial_guess": guess}
        self._factor = self.prior.weight_root
        try:
            result = problem.compute_estimate(y.T, u.T, initial_state=self.prior.mean, **defaults | options)
        finally:
            self._factor = None
        if not result.success:
            raise RuntimeError(
                f"python-control found no optimum ({result.message}); adjust its minimize_options"
            )
        return result

    def _check_flow(self, system: Any, solved: Any, x: Array, u: Array) -> None:
        """The window was solved with our transitions. Refuse it unless their system has the same."""
        inputs = np.zeros((len(x), system.ninputs))
        inputs[:, solved.ctrl_idx] = u
        for stage in range(self.horizon):
            ours = self._transition(stage, u[stage]).linearised(x[stage])
            span = solved.timepts[stage : stage + 2]
            errors = flow(system, span, x[stage], inputs[stage]) - ours(x[stage])
            self._check_states(errors, x, deviations(ours.root @ ours.gain.T))

        ours = self._transition(0, u[0]).linearised(x[0])
        effect = ours.gain * deviations(ours.root)
        nudges = np.zeros((self.model.nw, system.ninputs))
        nudges[:, solved.dist_idx] = np.diag(deviations(ours.root))
        allowed = _GAIN_TOLERANCE * np.abs(effect).max(axis=0)
        readings = noise_gains(system, solved.timepts[:2], x[0], inputs[0], nudges)
        if not any((np.abs(theirs - effect) <= allowed).all() for theirs in readings):
            raise ValueError(
                f"the system's disturbances do not enter as our G = {ours.gain.tolist()} says; make G the "
                "disturbances' columns of its input matrix"
            )


def _by_sample(signals: Values) -> Values:
    return None if signals is None else np.atleast_2d(signals).T
