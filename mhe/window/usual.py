"""A constant linear model over its own interval, which is the same at every sample."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_kernel
from arrival_mhe.models.linear import LinearModel


class Usual(NamedTuple):
    """x⁺ = A x + B u + drift + G w, and y = C x + D u + bias + v."""

    A: Array
    B: Array
    drift: Array
    Q_root: Array
    D: Array
    bias: Array


def usual_of(model: LinearModel) -> Usual | None:
    """None if any of its matrices varies."""
    if model.varying_samples or any(matrix.ndim > 2 for matrix in (model.G, model.Q_root, model.R_root)):
        return None
    no_input = np.zeros((1, model.nu))
    tangents = model.tangents(0, np.zeros((2, model.nx)), no_input).first()
    parts = tangents.A, tangents.B, tangents.b, model.Q_root, tangents.D, tangents.c
    return Usual._make(np.array(part, order="C") for part in parts)


@lean_kernel
def affine(matrix: Array, vector: Array, offset: Array, result: Array) -> None:
    for i in range(len(result)):
        result[i] = offset[i]
        for j in range(len(vector)):
            result[i] += matrix[i, j] * vector[j]
