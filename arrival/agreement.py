"""Whether a window that another code solved belongs to our model."""

import numpy as np

from arrival_mhe.base.arrays import Array

# What a solver or an integrator may leave over, however small the noise: a share of the value, and a floor.
_RELATIVE_ERROR = 1e-7
_ABSOLUTE_ERROR = 1e-6


def disagrees(errors: Array, allowed: Array, values: Array) -> bool:
    """Whether any error is above what is allowed, plus the rounding of its column of `values`.

    `allowed` should come from standard deviations, so that the verdict does not depend on the origin.
    """
    rounding = _RELATIVE_ERROR * np.abs(values).max(axis=0) + _ABSOLUTE_ERROR
    return not (np.abs(errors) <= allowed + rounding).all()


def deviations(root: Array) -> Array:
    """The standard deviations of the covariance rootᵀ root, or of each in a stack."""
    return np.asarray(np.linalg.norm(root, axis=-2))
