"""A working copy of a filterpy filter, behind one interface for all its kinds and versions."""

import copy
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array

# For the filters that must invert or factor P. An eigenvalue of the correlations below the first counts
# as zero. Then the variances grow by the second share, which must stay below the third of the process noise.
_SINGULAR = 1e-12
_JITTER = 1e-9
_HARMLESS = 1e-4


class Twin:
    """`arguments` go to the filter's `update`. `noise` has the process noise's variance in each state."""

    def __init__(self, original: Any, arguments: dict[str, Any], seed: int, noise: Array) -> None:
        from filterpy import kalman

        self._filter = copy.deepcopy(original)
        self._arguments = arguments
        self._noise = noise
        self._is_information = hasattr(original, "P_inv")
        self._is_square_root = isinstance(original, kalman.SquareRootKalmanFilter)
        self._is_ensemble = isinstance(original, kalman.EnsembleKalmanFilter)
        self._is_cubature = isinstance(original, kalman.CubatureKalmanFilter)
        self._is_unscented = hasattr(original, "points_fn")
        if self._is_information:
            self._filter.compute_log_likelihood = False  # it fails unless y has the size of x
        if self._is_ensemble:
            _give_generator(self._filter, np.random.default_rng(seed))
        if self._is_unscented:
            _mend_points(self._filter.points_fn)

    def load(self, x: Array, P: Array) -> None:
        """Set the belief, and the points that stand for it: without them an update does nothing."""
        from filterpy.kalman.CubatureKalmanFilter import spherical_radial_sigmas

        twin = self._filter
        twin.x = self._shaped(x)
        if self._is_information:
            twin.P_inv = np.linalg.inv(self._definite(P))
        elif self._is_square_root:
            twin._P1_2 = _root(P).T  # the setter of P takes no singular matrix
        elif self._is_ensemble:
            twin.initialize(x.copy(), P)
        elif self._is_cubature:
            twin.P = self._definite(P)
            twin.sigmas_f = spherical_radial_sigmas(x, twin.P)
        else:
            twin.P = P.copy()
        if self._is_unscented:
            twin.sigmas_f = twin.points_fn.sigma_points(x, P)

    def covariance(self) -> Array:
        twin = self._filter
        if self._is_information:
            P = np.linalg.inv(twin.P_inv)
        elif self._is_square_root:
            P = twin.P1_2 @ twin.P1_2.T  # filterpy 1.4.5's own P has the factors in the wrong order
        elif self._is_ensemble:
            P = np.atleast_2d(np.cov(twin.sigmas.T))  # after an update, its own P can be negative
        else:
            P = np.asarray(twin.P, float)
        return np.asarray((P + P.T) / 2)

    def measurement_noise(self, size: int) -> Array:
        """The R that `update` would use: from its arguments, or else the filter's own."""
        twin, given = self._filter, self._arguments.get(self._noise_keyword())
        if self._is_information:
            weight = _square(twin.R_inv if given is None else given, size)
            return np.asarray(np.linalg.inv(weight), float)
        if self._is_square_root:
            root = _square(twin.R1_2 if given is None else given, size)
            return root @ root.T
        return _square(twin.R if given is None else given, size)

    def update(self, y: Array, R: Array) -> None:
        arguments = dict(self._arguments)
        if self._is_information:
            arguments["R_inv"] = np.linalg.inv(R)
        elif self._is_square_root:
            arguments["R2"] = _root(R).T
        elif arguments.get("R") is not None:
            arguments["R"] = R
        else:
            self._filter.R = R
        self._filter.update(self._shaped(y), **arguments)

    def predict(self) -> None:
        self._filter.predict()
        if getattr(self._filter, "_no_information", False):  # the information filter then leaves P as it is
            raise np.linalg.LinAlgError("the prediction is singular")

    def _noise_keyword(self) -> str:
        if self._is_information:
            return "R_inv"
        return "R2" if self._is_square_root else "R"

    def _shaped(self, vector: Array) -> Array:
        """A column where the filter works with columns. The cubature filter does, whatever its x."""
        is_column = np.ndim(self._filter.x) == 2 or self._is_cubature
        return vector.reshape((-1, 1) if is_column else -1).copy()

    def _definite(self, P: Array) -> Array:
        """P itself, or with a negligible variance added if it is singular."""
        variances = np.diag(P)
        scale = np.where(variances > 0.0, variances, self._noise)
        scale[scale == 0.0] = scale[scale > 0.0].min(initial=1.0)
        if np.linalg.eigvalsh(P / np.sqrt(np.outer(scale, scale))).min() > _SINGULAR:
            return P.copy()
        jitter = _JITTER * scale
        if (jitter > _HARMLESS * self._noise)[self._noise > 0.0].any():
            raise np.linalg.LinAlgError("P is both singular and vague")
        return P + np.diag(jitter)


def _square(value: Any, size: int) -> Array:
    """A measurement noise, in which a scalar stands for a multiple of the identity."""
    matrix = np.asarray(value, float)
    if matrix.size == 1:
        return float(matrix.item()) * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(
            f"the filterpy filter's R has shape {matrix.shape}, but the model has {size} outputs; "
            f"give a scalar or shape ({size}, {size})"
        )
    return matrix


def _root(P: Array) -> Array:
    """U with UᵀU = P, which may be singular. It comes from the correlations, so units do not matter."""
    spread = np.sqrt(np.maximum(np.diag(P), 0.0))
    unit = np.where(spread > 0.0, spread, 1.0)
    eigenvalues, axes = np.linalg.eigh(P / np.outer(unit, unit))
    return np.asarray((axes * np.sqrt(np.maximum(eigenvalues, 0.0))).T * spread)


def _mend_points(points: Any) -> None:
    """Let a rule for sigma points take a singular P."""
    import filterpy
    from filterpy.kalman import SimplexSigmaPoints

    if not hasattr(points, "sqrt"):
        return
    own_root = points.sqrt
    # filterpy 1.4.5's simplex takes the root's columns for its rows, and so misses the covariance.
    transposes = isinstance(points, SimplexSigmaPoints) and filterpy.__version__.startswith("1.")

    def root(P: Array) -> Array:
        try:
            U = np.asarray(own_root(P))
        except np.linalg.LinAlgError:
            U = _root(P)
        return U.T if transposes else U

    points.sqrt = root


def _give_generator(ensemble: Any, rng: np.random.Generator) -> None:
    """Make this one ensemble filter draw from `rng`.

    filterpy's methods call NumPy's global generator by a name in their module. Seeding that generator or
    replacing the name would reach other threads, so the filter gets copies of the methods with their own names.
    """
    from filterpy.kalman import EnsembleKalmanFilter

    def draws(mean: Array, cov: Array, size: int) -> Array:
        return mean + rng.normal(size=(size, len(mean))) @ _root(np.atleast_2d(cov))

    def rebound(method: Any) -> Callable[..., Any]:
        names = method.__globals__ | {"multivariate_normal": draws}
        return FunctionType(method.__code__, names, argdefs=method.__defaults__, closure=method.__closure__)

    methods = {
        name: rebound(getattr(EnsembleKalmanFilter, name)) for name in ("initialize", "update", "predict")
    }
    seeded = type("Seeded", (EnsembleKalmanFilter,), methods)
    kind = type(ensemble)
    # A subclass keeps its own methods, and reaches the copies through super().
    ensemble.__class__ = seeded if kind is EnsembleKalmanFilter else type(kind.__name__, (kind, seeded), {})
