"""Matrices that may have a leading axis of samples."""

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values


def blocks(rows: list[list[Array]]) -> Array:
    """`np.block` for matrices of which some may vary by sample."""
    T = common_length(*(block for row in rows for block in row))
    if not T:
        return np.block(rows)
    return np.block(
        [[b[:T] if b.ndim == 3 else np.broadcast_to(b, (T, *b.shape)) for b in row] for row in rows]
    )


def covariance_roots(value: Values, size: int, name: str, definite: bool = False) -> Array:
    if checks.numbers_in(value, name).ndim == 3 and len(value):
        return np.array(
            [checks.covariance_root(v, size, f"{name}[{k}]", definite) for k, v in enumerate(value)]
        )
    return checks.covariance_root(value, size, name, definite)


def at_sample(matrices: Array, k: int, name: str) -> Array:
    """Sample k's matrix, whether or not it varies."""
    if matrices.ndim == 2:
        return matrices
    if k >= len(matrices):
        raise ValueError(
            f"{name} is given for {len(matrices)} samples, but sample {k} needs it; extend {name}"
        )
    matrix: Array = matrices[k]
    return matrix


def common_length(*matrices: Array) -> int:
    """For how many samples all are given, or 0 if none varies."""
    return min((len(matrix) for matrix in matrices if matrix.ndim == 3), default=0)
