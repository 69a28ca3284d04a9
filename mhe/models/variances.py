"""The sizes of a model's noises, apart from their correlations and from how they vary by sample."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Values


class Variances(NamedTuple):
    """The diagonals of Q and R. Where a model has a `Q_density`, the entries of Q are the density's."""

    Q: Array
    R: Array


def variances_in(roots: Array) -> Array:
    """For one root, or on average over a stack of them."""
    variances: Array = np.square(roots).sum(axis=-2)
    return variances.mean(axis=0) if roots.ndim == 3 else variances


def stretches(given: Values, old: Array, names: labels.Names, argument: str) -> Array:
    """The factors on the standard deviations that turn the old variances into the given ones."""
    if given is None:
        return np.ones(len(old))
    new = checks.vector(labels.ordered(given, names, argument), len(old), argument, repeat=True)
    if (new < 0.0).any() or (argument == "R" and not new.all()):
        raise ValueError(f"the variances in {argument} must be positive, or in Q zero; got {new}")
    if new[old == 0.0].any():
        raise ValueError(f"{argument} gives a variance to a noise that has none; make a new model with it")
    return np.sqrt(new) / np.sqrt(np.where(old > 0.0, old, 1.0))


def is_diagonal(roots: Array) -> bool:
    """Whether the covariance is, for one root or a stack of them."""
    return not np.triu(roots.mT @ roots, 1).any()
