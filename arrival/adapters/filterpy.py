"""A filterpy filter as an updater."""

import copy
from typing import Any

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.filters.compiled import Array


class FilterpyUpdater:
    """As `EKF`, with the covariance from one update and prediction of any filter of `filterpy.kalman`.

    The filter brings its own model and noises, and is not changed. `arguments` go to its `update`,
    such as the extended filter's `HJacobian` and `Hx`.
    """

    def __init__(self, filter: Any, **arguments: Any) -> None:
        if not all(hasattr(filter, name) for name in ("x", "predict", "update")):
            raise TypeError(f"filter must be a filter of filterpy.kalman; got {type(filter).__name__}")
        self._filter, self._arguments = copy.deepcopy(filter), arguments

    def __repr__(self) -> str:
        return f"FilterpyUpdater({type(self._filter).__name__})"

    def update(self, prior: Prior, window: Window) -> Prior:
        twin, estimate = copy.deepcopy(self._filter), window.filtered[0]
        if np.size(twin.x) != len(estimate):
            raise ValueError(
                f"the filterpy filter has {np.size(twin.x)} states, and the model {len(estimate)}"
            )
        count = prior.memory.get("count", np.zeros(1))
        # The ensemble filter draws from NumPy's global generator, which is the caller's.
        theirs = np.random.get_state()  # noqa: NPY002
        try:
            np.random.seed(int(count[0]) % 2**32)  # noqa: NPY002
            _load(twin, estimate, prior.cov)
            if not (missing := np.isnan(window.y[0])).all():
                _deafen(twin, missing)
                twin.update(_shaped(twin, np.nan_to_num(window.y[0])), **self._arguments)
                _load(twin, estimate, _covariance(twin))
            twin.predict()
        finally:
            np.random.set_state(theirs)  # noqa: NPY002
        return Prior(window.departing()[0](estimate), _covariance(twin), {"count": count + 1})


def _shaped(twin: Any, vector: Array) -> Array:
    """A column where the filter works with columns. The cubature filter does, whatever its x."""
    is_cubature = hasattr(twin, "sigmas_f") and not hasattr(twin, "points_fn")
    return vector.reshape((-1, 1) if np.ndim(twin.x) == 2 or is_cubature else -1).copy()


def _covariance(twin: Any) -> Array:
    P = np.linalg.inv(twin.P_inv) if hasattr(twin, "P_inv") else np.asarray(twin.P, float)
    return np.asarray((P + P.T) / 2)


def _load(twin: Any, x: Array, P: Array) -> None:
    """Set the belief, and the points that stand for it: without them an update does nothing."""
    from filterpy.kalman.CubatureKalmanFilter import spherical_radial_sigmas

    twin.x = _shaped(twin, x)
    if hasattr(twin, "P_inv"):
        twin.P_inv, twin.compute_log_likelihood = np.linalg.inv(P), False
    elif hasattr(twin, "initialize"):
        twin.initialize(x.copy(), P)
    else:
        twin.P = P
    if hasattr(twin, "sigmas_f"):
        twin.sigmas_f = (
            twin.points_fn.sigma_points if hasattr(twin, "points_fn") else spherical_radial_sigmas
        )(x, P)


def _deafen(twin: Any, missing: Array) -> None:
    """filterpy cannot skip a channel, so it is given a huge variance."""
    if missing.any():
        inverse = hasattr(twin, "R_inv")
        R = np.linalg.inv(twin.R_inv) if inverse else twin.R
        R = R + 1e14 * np.diag(np.diag(R) * missing)
        setattr(twin, "R_inv" if inverse else "R", np.linalg.inv(R) if inverse else R)
