"""The polynomial through a step's start and stages, which gives the unknowns anywhere within the step."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.integration.radau import Step, collocation_nodes


def fitting_matrix(stages: int) -> Array:
    """From the stages' offsets to the coefficients of τ, τ², ..., where τ is the share of the step."""
    powers = np.arange(1, stages + 1)
    return np.ascontiguousarray(np.linalg.inv(collocation_nodes(stages)[:, None] ** powers))


@kernel
def fit(step: Step, fitting: Array, coefficients: Array) -> None:
    """Fill a row of coefficients for each unknown."""
    V = step.V
    start = step.start
    for j in step.system.unknowns:
        for power in range(len(V)):
            total = 0.0
            for i in range(len(V)):
                total += fitting[power, i] * (V[i, j] - start[j])
            coefficients[j, power] = total


@kernel
def interpolate(step: Step, coefficients: Array, share: float, point: Array) -> None:
    """Set the point's unknowns."""
    start = step.start
    for j in step.system.unknowns:
        offset = 0.0
        for power in range(coefficients.shape[1] - 1, -1, -1):
            offset = (offset + coefficients[j, power]) * share
        point[j] = start[j] + offset


@kernel
def curvature_bound(coefficients: Array, j: int, share: float) -> float:
    """No second derivative of unknown j is greater up to this share of the step."""
    bound = 0.0
    for power in range(coefficients.shape[1], 1, -1):
        bound = bound * share + power * (power - 1) * abs(coefficients[j, power - 1])
    return bound
