"""How the rows respond to the data and to forces.

The maps may have been made for another prior covariance than the window's. To change that covariance does the same
as to shift the prior's mean by K p, where p is the first costate before the shift. `reference` derives K.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel
from arrival_mhe.qp.problem import StagedQP, at, dot
from arrival_mhe.qp.riccati.dual.memory import Response
from arrival_mhe.qp.riccati.lanes import add_scaled, clear, combine, copy


@lean_kernel
def respond(qp: StagedQP, response: Response, forces: Array, values: Array) -> None:
    """Write the rows' values at the optimum with these forces (T, nc), and leave its inputs in `response`."""
    _load_inputs(qp, forces, response.inputs)
    _smooth(response, 0, values)
    if response.has_gain[0]:
        _load_inputs(qp, forces, response.inputs)
        for i in range(len(qp.mean)):
            response.inputs[0, i] += dot(response.outputs[: len(qp.mean)], response.prior_gain[i])
        _smooth(response, 0, values)


@lean_kernel
def _load_inputs(qp: StagedQP, forces: Array, inputs: Array) -> None:
    T, ny = qp.y.shape
    nx = len(qp.mean)
    _clear_rows(inputs)
    for i in range(nx):
        inputs[0, i] = qp.mean[i]
        for k in range(T - 1):
            inputs[k + 1, i] = at(qp.b, k)[i]
    for i in range(ny):
        for k in range(T):
            inputs[k, nx + i] = 0.0 if np.isnan(qp.y[k, i]) else qp.y[k, i]
    for row in range(forces.shape[1]):
        for k in range(T):
            inputs[k, nx + ny + row] = forces[k, row]


@lean_helper
def _clear_rows(rows: Array) -> None:
    for k in range(len(rows)):
        clear(rows[k])


@lean_kernel
def write_covariances(response: Response, row: int, line: Array) -> None:
    """A row's covariances are how all rows respond to a unit pull on it, without data."""
    if not response.is_filled[row]:
        nc = response.variance.shape[1]
        first_force = response.ahead.shape[1] - nc
        _clear_rows(response.inputs)
        clear(response.covariance[row])
        response.inputs[row // nc, first_force + row % nc] = -1.0
        _smooth(response, row // nc, response.covariance[row])
        response.is_filled[row] = True
    if not response.has_gain[0]:
        copy(response.covariance[row], line)
        return
    mean_shift = response.outputs[: response.prior_gain.shape[1]]
    combine(response.by_mean[:, row], response.prior_gain, mean_shift)  # by symmetry, those weights are p
    combine(mean_shift, response.by_mean, line)
    add_scaled(line, 1.0, response.covariance[row])


@lean_kernel
def _smooth(response: Response, first: int, values: Array) -> None:
    """Filter from stage `first`, before which all inputs are zero, and go back. Each x̄ begins as its offset."""
    inputs = response.inputs
    outputs = response.outputs
    T = len(inputs)
    nc = response.variance.shape[1]
    first_costate = response.ahead.shape[1]
    nx = response.back.shape[1] - first_costate
    for k in range(first, T - 1):
        combine(inputs[k], at(response.ahead, k), outputs[: response.ahead.shape[2]])
        for i in range(nx):
            inputs[k + 1, i] += outputs[i]
    for k in range(T - 1, -1, -1):
        combine(inputs[k], at(response.back, k), outputs)
        for row in range(nc):
            values[k * nc + row] = outputs[nx + row]
        if k:
            for i in range(nx):
                inputs[k - 1, first_costate + i] = outputs[i]
