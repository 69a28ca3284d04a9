"""Pivoting with springs in place of the rows. Hard rows can contradict each other, and springs cannot.

A spring is a softened row. Its give is its variance over that of the row's value: 0 makes it hard.
"""

from collections.abc import Iterator

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP
from arrival_mhe.qp.riccati.active_set import NO_GUESS, QUICK_ROUNDS, ActiveSet
from arrival_mhe.qp.riccati.held import HeldRows

# `stiffen` multiplies the give by a stride after each success, and goes halfway back after a failure.
_SLACK_GIVE = 1.0  # taken as solved, until something is
_FIRST_GIVE = 1e-2
_LEAST_GIVE = 1e-6  # a stiffer spring has the hard row's active set, so the hard row comes next
_FIRST_STRIDE = 0.1
_CAUTIOUS_STRIDE = 0.3  # after a failure
_EASY_ROUNDS = 5  # a success in fewer shows that the stride was timid
_BOLDER = 0.1  # and multiplies it by this
_HARD_AS_STRIDE = 1e-3  # no give is halfway to 0 in logarithms, so a hard row counts as this stride

_POLISHING_GIVES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)
_POLISHING_ROUNDS = 40  # generous, since nothing comes after polishing
_CONFIRMING_ROUNDS = 2  # for the hard rows, if the springs have found their active set

_REFUTING_GIVES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10, 1e-12, 1e-14)


def stiffen(active_set: ActiveSet, qp: StagedQP, sides: Array, shift: int, attempts: int) -> Solution | None:
    """The optimum, by way of ever stiffer springs. Each starts from the active set of the last."""
    row_variance = _rough_row_variance(qp)
    sweeps = QUICK_ROUNDS  # spent on the hard rows before this
    solved_give = _SLACK_GIVE
    give = _FIRST_GIVE
    stride = _FIRST_STRIDE
    for _ in range(attempts):
        solution = active_set.solve(_with_springs(qp, give * row_variance), sides, shift, QUICK_ROUNDS)
        if solution is None:
            sweeps += QUICK_ROUNDS
            failed_give = give if give > 0.0 else _HARD_AS_STRIDE * solved_give
            give = (solved_give * failed_give) ** 0.5
            stride = _CAUTIOUS_STRIDE
            continue
        sweeps += solution.iterations
        if give == 0.0:
            return solution._replace(iterations=sweeps)
        sides = solution.multipliers
        shift = 0
        solved_give = give
        if solution.iterations < _EASY_ROUNDS:
            stride *= _BOLDER
        give = give * stride if give * stride > _LEAST_GIVE else 0.0
    return None


def polish(active_set: ActiveSet, qp: StagedQP, near: Solution) -> Iterator[Solution]:
    """Ever better solutions from a rough one, by the method of multipliers.

    Each bound moves in by as much as the last force would stretch its spring. This finishes degenerate
    problems, on which interior points and first-order methods crawl.
    """
    held = HeldRows(qp)
    held.solve()
    _, row_scale = held.scales()
    lower, upper = qp.bounds()
    for give in _POLISHING_GIVES:
        variance = give * row_scale**2
        stretch = variance * near.multipliers
        moved = _with_springs(qp, variance)._replace(lower=lower - stretch, upper=upper - stretch)
        better = active_set.solve(moved, near.multipliers, 0, _POLISHING_ROUNDS)
        if better is not None:
            near = better._replace(iterations=near.iterations + better.iterations)
            exact = active_set.solve(qp, near.multipliers, 0, _CONFIRMING_ROUNDS)
            yield near if exact is None else exact


def stiffest(active_set: ActiveSet, qp: StagedQP, row_scale: Array, rounds: int) -> Solution | None:
    """The optimum with the stiffest springs that pivoting can solve."""
    best = None
    sides = NO_GUESS
    for give in _REFUTING_GIVES:
        solution = active_set.solve(_with_springs(qp, give * row_scale**2), sides, 0, rounds)
        if solution is not None:
            best = solution
            sides = solution.multipliers
    return best


def _with_springs(qp: StagedQP, variance: Array) -> StagedQP:
    return qp._replace(softness=qp.softness + variance)


def _rough_row_variance(qp: StagedQP) -> Array:
    """From the prior and the first stage's noises, which takes no sweep."""
    w = np.abs(qp.Q_root[0]).sum(axis=0)
    v = np.abs(qp.R_root[0]).sum(axis=0)
    x = np.abs(qp.G[0]).dot(w) + np.abs(qp.root).sum(axis=0)
    variance: Array = (qp.E[0] ** 2).dot(np.concatenate([x, w, v]) ** 2)
    return variance
