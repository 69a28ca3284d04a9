"""The covariance that white noise adds to a continuous linear model over an interval."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.options import OptionError
from arrival_mhe.models.varying import at_sample, common_length

_SHORT = 0.5  # the most that |A|·t may be on the interval that is doubled
_TERMS = 18  # of the exponential's series there, which then reaches rounding
_NODES = 10  # of the quadrature there, likewise


def uses_density(Q: Values, Q_density: Values, continuous: bool) -> bool:
    if Q is None and Q_density is None:
        raise OptionError(
            "the model needs Q, the covariance of the process noise, or if it is continuous, Q_density"
        )
    if Q is not None and Q_density is not None:
        raise ValueError("give Q, the noise's covariance over dt, or Q_density, its density; not both")
    if Q_density is not None and not continuous:
        raise ValueError(
            "Q_density is for a continuous model; give Q, or pass continuous=True if A gives dx/dt"
        )
    return Q_density is not None


class NoiseDensity(NamedTuple):
    """dx/dt = A x + white noise of the density rowsᵀrows. Either matrix may vary by sample."""

    A: Array
    rows: Array
    has_gain: bool  # whether the user described the noise by the columns of a G
    gain: Array  # that G, or the identity
    root: Array  # of the density as the user gave it

    @classmethod
    def through(cls, G: Array, root: Array, A: Array, has_gain: bool) -> "NoiseDensity":
        """For the density rootᵀroot of G's inputs."""
        T = common_length(G, root)
        G, root = (matrix[:T] if matrix.ndim == 3 else matrix for matrix in (G, root))
        return cls(A, root @ G.mT, has_gain, G, root)

    @property
    def on_states(self) -> Array:
        return self.rows.mT @ self.rows

    def added_root(self, k: int, length: float) -> Array:
        """A triangular root of Q(t) = ∫ e^(As) rowsᵀrows e^(Aᵀs) ds, over an interval that begins at sample k."""
        A, rows = at_sample(self.A, k, "A"), at_sample(self.rows, k, "G and Q_density")
        return _added_root(A.tobytes(), rows.tobytes(), len(A), length).copy()

    def added_roots(self, length: float) -> Array:
        """One for all samples, or one for each."""
        T = common_length(self.A, self.rows)
        return np.array([self.added_root(k, length) for k in range(T)]) if T else self.added_root(0, length)


@lru_cache(maxsize=64)
def _added_root(A_bytes: bytes, root_bytes: bytes, nx: int, length: float) -> Array:
    """Van Loan's (1978) exponential holds e^(-At), which overflows for a stiff A. So double a short interval:

        Q(2t) = Q(t) + e^(At) Q(t) e^(Aᵀt)

    All is done on roots, since the variances of a chain of integrators differ by many orders of magnitude.
    """
    A = np.frombuffer(A_bytes).reshape(nx, nx)
    _, exponent = math.frexp(np.linalg.norm(A, 1) * length / _SHORT)
    doublings = max(exponent, 0)
    rows, change = _over_a_short_interval(
        A, np.frombuffer(root_bytes).reshape(-1, nx), math.ldexp(length, -doublings)
    )
    root = _triangular(rows)
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            root = _triangular(np.vstack([root, root + root @ change]))
            change = 2.0 * change + change @ change
        if not np.isfinite(root.T @ root).all():
            raise ValueError(
                f"the noise overflows over an interval of {length:g}; check A, dt and the unit of time"
            )
    signs = np.where(root.diagonal() < 0.0, -1.0, 1.0)
    return np.ascontiguousarray(signs[:, None] * root)


def _triangular(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _over_a_short_interval(A: Array, density_root: Array, length: float) -> tuple[Array, Array]:
    """At least nx rows of a root of Q(t), by Gauss's quadrature, and e^(Aᵀt) - I.

    Without the identity, a slow mode beside a fast one is not lost to rounding.
    """
    nx = len(A)
    terms = [np.eye(nx)]
    for power in range(1, _TERMS):
        terms.append(terms[-1] @ A.T * (length / power))
    shares, weights = _quadrature(max(_NODES, math.ceil(nx / len(density_root))))
    at_nodes = np.tensordot(np.vander(shares, _TERMS, increasing=True), density_root @ np.array(terms), 1)
    rows = np.sqrt(length * weights)[:, None, None] * at_nodes
    return rows.reshape(-1, nx), np.sum(terms[1:], axis=0)


@lru_cache(maxsize=8)
def _quadrature(count: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1.0) / 2.0, weights / 2.0
