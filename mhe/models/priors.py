"""Priors and bounds for all of a model's states, from those that a user gives for the model's own."""

import math

import numpy as np
from scipy.linalg import block_diag

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.models.base import Model


def mean_with_parameters(model: Model, x0: Values) -> Values:
    """Where x0 leaves them out, parameters start at their values, and input disturbances at zero."""
    if x0 is not None and np.size(x0) == model.nx:
        return x0
    own = checks.vector(0.0 if x0 is None else x0, model.own_states, "x0", repeat=True)
    values = [parameter.value for parameter in model.estimated.values()]
    return np.concatenate([own, values, np.zeros(_offset_count(model))])


def root_with_parameters(model: Model, P0: Values) -> Array:
    """Where P0 leaves them out, parameters have their own variances, and input disturbances the scalar P0."""
    if np.ndim(P0) and len(P0) == model.nx:
        return checks.covariance_root(P0, model.nx, "P0")
    offsets = _offset_count(model)
    if offsets and np.ndim(P0):
        raise ValueError(f"with input disturbances, P0 must be a scalar or cover all {model.nx} states")
    own = checks.covariance_root(P0, model.own_states, "P0")
    deviations = [parameter.std for parameter in model.estimated.values()]
    deviations += [math.sqrt(P0) for _ in range(offsets)]
    return np.ascontiguousarray(block_diag(own, np.diag(deviations)))


def bounds_with_parameters(model: Model, x_bounds: Bounds) -> tuple[Array, Array]:
    """Bounds for fewer than all states, and scalar ones, are for the user's states. Parameters add their own."""
    if isinstance(x_bounds, list | tuple):
        names = max((model.states_covered_by(side) for side in x_bounds), key=len, default=())
        x_bounds = labels.ordered_bounds(x_bounds, names, "x_bounds")
    count = model.nx if _cover_all(x_bounds, model.nx) else model.own_states
    lower = np.full(model.nx, -np.inf)
    upper = np.full(model.nx, np.inf)
    lower[:count], upper[:count] = checks.bounds(x_bounds, count, "x_bounds")
    for i, parameter in enumerate(model.estimated.values(), model.own_states):
        (least,), (most,) = checks.bounds(parameter.bounds, 1, "bounds")
        lower[i] = max(lower[i], least)
        upper[i] = min(upper[i], most)
    return checks.bounds((lower, upper), model.nx, "x_bounds")


def _cover_all(x_bounds: Bounds, nx: int) -> bool:
    return isinstance(x_bounds, list | tuple | np.ndarray) and any(np.size(side) == nx for side in x_bounds)


def _offset_count(model: Model) -> int:
    return model.nx - model.own_states - len(model.estimated)
