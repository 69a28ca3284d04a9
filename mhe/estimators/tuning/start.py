"""A start for the search that the data's own scale sets, whatever the model's variances are."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.estimators.tuning.problem import Problem
from arrival_mhe.filters.stages import Stages

_REACH = 10  # samples, at least, over which a noise's effect on the readings is judged
_ROUNDING = 1e-12  # of a sum's terms
_SENSOR_SHARE = 0.25  # of the squared change between two readings, that R starts at


def shares_of_change(problem: Problem, stages: Stages) -> Array:
    """How much each of the model's variances moves the readings, in units of their usual change. 0 if not at all."""
    model = problem.model
    changes = np.array([_usual_change(problem, channel) for channel in range(model.ny)])
    is_measured = ~np.isnan(problem.y).all(axis=0)
    units = np.where(changes > 0.0, changes, np.sqrt(model.variances.R))
    weights = is_measured / units

    seen = [weights[:, None] * stages.C[0]]
    while len(seen) < max(model.nx, _REACH):
        seen.append(seen[-1] @ stages.A[0])
    rows, G = np.vstack(seen), stages.G[0]
    of_process = []
    for factors in np.eye(problem.w.family.count):
        root = problem.w.family.roots(factors).mean(axis=0)
        effects = rows @ G @ root.T
        terms = np.abs(rows) @ np.abs(G) @ np.abs(root.T)
        of_process.append(np.square(effects[~(np.abs(effects) <= _ROUNDING * terms)]).sum())
    return np.append(of_process, weights**2 * model.variances.R / _SENSOR_SHARE)


def equal_shares(shares: Array, groups: Array) -> Array:
    """The factors with which each noise explains as much as any other."""
    of_groups = (groups * np.nan_to_num(shares)).sum(axis=1) / np.maximum(groups @ (shares > 0.0), 1.0)
    is_usable = np.isfinite(of_groups) & (of_groups > 0.0)
    factors: Array = np.exp(-np.log(np.where(is_usable, of_groups, 1.0)) @ groups)
    return factors


def _usual_change(problem: Problem, channel: int) -> float:
    """From one reading to the next, or 0 if it never changes. It is a median, which gross errors do not move."""
    readings = problem.y[:, channel]
    changes = np.diff(readings[~np.isnan(readings)])
    if period := problem.model.angles.get(channel):
        changes -= period * np.round(changes / period)
    return float(np.median(np.abs(changes[changes != 0.0]))) if changes.any() else 0.0
