"""From two starts to the highest top, with the tangent made anew until it no longer moves."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import ModelError
from arrival_mhe.estimators.tuning.problem import Problem, Tangent
from arrival_mhe.estimators.tuning.start import equal_shares, shares_of_change
from arrival_mhe.filters.likelihood.climb import Surface, Top
from arrival_mhe.filters.likelihood.record import Filtered

Tick = Callable[[], None]
Outcome = TypeVar("Outcome")

# In log-likelihood. A move of one standard deviation from the top costs 0.5.
_ROUGH = 1e-2  # enough to compare the starts
_FINE = 1e-6
_SETTLED = 2e-3  # the gain on a new tangent below which the search ends
_TRIAL_ROUNDS = 2  # of a tangent and a climb, that each start gets
_MOST_ROUNDS = 25
_RESTLESS = 0.5  # a gain that may be left after those, since a reading can flip between sound and gross
_FAILURES = (FloatingPointError, ModelError, np.linalg.LinAlgError)


class Found(NamedTuple):
    point: Filtered
    loglik: float
    information: Array
    gross_errors: int
    is_reached: bool


class _Round(NamedTuple):
    top: Top
    tangent: Tangent  # made anew there


def search(problem: Problem, groups: Array, tick: Tick) -> Found:
    """`groups` is as in `Surface`."""
    with np.errstate(all="ignore"):
        stages = problem.tangent_at_start(len(problem.y) if problem.is_linear else 1)
        shares = shares_of_change(problem, stages)
        if problem.is_linear and len(stages.A) == len(stages.G) == len(stages.C) == 1:
            # Or rounding would pass for a trace of the others.
            groups = groups * (groups @ shares > 0.0)[:, None]
        starts = [equal_shares(shares, groups), np.ones(groups.shape[1])]
        if not problem.is_exact:
            return _with_new_tangents(problem, groups, starts, tick)
        surface = Surface(problem.record(stages), groups)
        rough = _best_of(
            starts, lambda start: surface.climb(start, _ROUGH, tick), lambda top: top.point.loglik
        )
        top = surface.climb(rough.point.factors, _FINE, tick)
        return Found(top.point, top.point.loglik, top.information, 0, top.is_reached)


def _with_new_tangents(problem: Problem, groups: Array, starts: list[Array], tick: Tick) -> Found:
    def climbed(factors: Array, tangent: Tangent, tolerance: float) -> _Round:
        top = Surface(problem.record(tangent.stages), groups).climb(factors, tolerance, tick)
        return _Round(top, problem.tangent(top.point.factors))

    def tried(start: Array) -> _Round:
        last = climbed(start, problem.tangent(start), _ROUGH)
        for _ in range(_TRIAL_ROUNDS - 1):
            last = climbed(last.top.point.factors, last.tangent, _ROUGH)
        return last

    rounds = [_best_of(starts, tried, lambda last: last.tangent.loglik)]
    for _ in range(_MOST_ROUNDS):
        try:
            rounds.append(climbed(rounds[-1].top.point.factors, rounds[-1].tangent, _FINE))
        except _FAILURES:
            break
        if rounds[-1].top.gain < _SETTLED:
            break
    is_settled = rounds[-1].top.gain < _RESTLESS
    top, tangent = rounds[-1] if is_settled else max(rounds, key=lambda last: last.tangent.loglik)
    return Found(
        top.point, tangent.loglik, top.information, tangent.gross_errors, is_settled and top.is_reached
    )


def _best_of(
    starts: list[Array], attempt: Callable[[Array], Outcome], height: Callable[[Outcome], float]
) -> Outcome:
    outcomes = []
    for start in starts:
        try:
            outcomes.append(attempt(start))
        except _FAILURES as error:
            cause = error
    if not outcomes:
        raise ValueError(
            f"the Kalman filter fails on this record from every start ({cause}); "
            "check x0, P0 and the inputs, and give x_bounds where the model has no value outside them"
        )
    return max(outcomes, key=height)
