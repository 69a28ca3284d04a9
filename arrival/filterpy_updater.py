"""A filterpy filter as an updater."""

import copy
from typing import Any

import numpy as np

from arrival_mhe.arrival.filterpy_twin import Twin
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array

# filterpy cannot skip a channel, so the channel's variance grows by this many times its innovation's.
_DEAFNESS = 1e14
_SAME = 1e-12  # relative difference below which two covariances count as one


class FilterpyUpdater:
    """As `EKF`, with the covariance from one update and prediction of a filter of `filterpy.kalman`.

    The filter brings its own model and noises, and is not changed. `arguments` go to its `update`,
    such as the extended filter's `HJacobian` and `Hx`.
    """

    def __init__(self, filter: Any, **arguments: Any) -> None:
        name = type(filter).__name__
        if hasattr(filter, "filters"):
            raise TypeError(
                f"{name} is a bank of filters, which ignores the covariance P that an updater sets; "
                "pass one of its filters instead"
            )
        has_covariance = hasattr(filter, "P") or hasattr(filter, "P_inv")
        if not (has_covariance and all(hasattr(filter, part) for part in ("x", "predict", "update"))):
            raise TypeError(f"filter must be a filter of filterpy.kalman, with a covariance P; got {name}")
        self._filter = copy.deepcopy(filter)
        self._arguments = arguments

    def __repr__(self) -> str:
        return f"FilterpyUpdater({type(self._filter).__name__})"

    def update(self, prior: Prior, window: Window) -> Prior:
        estimate = window.filtered[0]
        if np.size(self._filter.x) != len(estimate):
            raise ValueError(
                f"the filterpy filter has {np.size(self._filter.x)} states, and the model {len(estimate)}"
            )
        count = prior.memory.get("count", np.zeros(1))
        try:
            if not count.item():
                self._check_that_P_is_used(prior, window)
            P = self._next_covariance(prior.cov, window, seed=int(count.item()))
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"filterpy's {type(self._filter).__name__} cannot work with a singular covariance ({error}). "
                "Give P0 and the filter's Q and R no zero variance, or use arrival='ekf' or 'ukf'"
            ) from error
        transition, _ = window.departing()
        return Prior(transition(estimate), P, {"count": count + 1})

    def _twin(self, window: Window, seed: int) -> Twin:
        return Twin(self._filter, self._arguments, seed, np.diag(_process_noise(window)))

    def _next_covariance(self, P: Array, window: Window, seed: int) -> Array:
        twin = self._twin(window, seed)
        sensors = window.y.shape[1] - window.equalities
        estimate, y, C = window.filtered[0], window.y[0, :sensors], window.C[0, :sensors]
        # The filter knows none of these.
        for channel in sensors + np.flatnonzero(~np.isnan(window.y[0, sensors:])):
            h = window.C[0, channel]
            P = P - np.outer(P @ h, P @ h) / (h @ P @ h + window.R_root[0, channel, channel] ** 2)
        missing = np.isnan(y)
        twin.load(estimate, P)
        if not missing.all():
            R = twin.measurement_noise(len(y))
            innovations = np.diag(R + C @ P @ C.T)
            twin.update(np.nan_to_num(y), R + np.diag(_DEAFNESS * innovations * missing))
            twin.load(estimate, twin.covariance())
        twin.predict()
        return twin.covariance()

    def _check_that_P_is_used(self, prior: Prior, window: Window) -> None:
        """Predict from two covariances. Where our model tells them apart, the filter must too."""
        A, noise = window.A[0], _process_noise(window)
        starts = [share * (prior.cov + noise) for share in (1.0, 0.25)]
        ours = [A @ P @ A.T + noise for P in starts]
        theirs = []
        for P in starts:
            twin = self._twin(window, seed=0)
            twin.load(window.filtered[0], P)
            twin.predict()
            theirs.append(twin.covariance())
        forgets = _same(*theirs) and not _same(*ours)
        stands_still = _same(theirs[0], starts[0]) and not _same(ours[0], starts[0])
        if forgets or stands_still:
            raise ValueError(
                f"{type(self._filter).__name__} ignores the covariance P that an updater sets. Give it the "
                "model's F and Q, or pass a filter whose predict carries P on, such as KalmanFilter"
            )


def _process_noise(window: Window) -> Array:
    root = window.Q_root[0] @ window.G[0].T
    return np.asarray(root.T @ root)


def _same(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=_SAME, atol=0.0)
