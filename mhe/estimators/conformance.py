"""Test a user's updater against the protocol."""

import copy

import cloudpickle
import numpy as np

from arrival_mhe.arrival import Prior, Updater, Window, make_updater
from arrival_mhe.base.arrays import Array, Bounds
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel

_SAMPLES = 16
_HORIZONS = (0, 1, 4)
_KALMAN_TOLERANCE = 1e-6


class ProtocolError(AssertionError):
    """An updater breaks the protocol."""


def check_updater(updater: str | Updater, model: Model | None = None, *, kalman: bool = False) -> None:
    """Run the updater at several horizons, with bounds and missing data, and raise `ProtocolError` on a fault.

    Give `model` if the updater is made for one. With `kalman`, it must equal the Kalman filter without bounds.
    """
    watched = _Watched(make_updater(updater))
    model = model or LinearModel([[0.9, 0.2], [-0.1, 0.5]], [0, 1], [[1, -1], [0, 1]], Q=[0.5, 1.0], R=0.1)
    Y, U = _record_with_gaps(model)

    def estimates(horizon: int, w_bounds: Bounds, case: str) -> Array:
        try:
            return MHE(model, horizon, arrival=watched, w_bounds=w_bounds).run(Y, U).x
        except Exception as error:
            raise ProtocolError(f"{watched!r} fails at horizon {horizon}, with {case}: {error}") from error

    for horizon in _HORIZONS:
        x = estimates(horizon, None, "missing data")
        if kalman:
            miss = np.abs(x - MHE(model, None).run(Y, U).x).max()
            if not miss < _KALMAN_TOLERANCE:
                raise ProtocolError(f"{watched!r} is {miss:.2g} from the Kalman filter at horizon {horizon}")
        estimates(horizon, (0, None), "missing data and w ≥ 0")


def _record_with_gaps(model: Model) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(_SAMPLES, model.ny))
    U = rng.normal(size=(_SAMPLES, model.nu))
    Y[4] = np.nan  # a whole sample
    Y[7, 0] = np.nan  # one channel
    return Y, U


class _Watched:
    """An updater that checks each call of another."""

    def __init__(self, updater: Updater) -> None:
        self._updater = updater

    def __repr__(self) -> str:
        return repr(self._updater)

    def update(self, prior: Prior, window: Window) -> Prior:
        before = copy.deepcopy(_arrays(prior) + _window_arrays(window))
        result = self._updater.update(prior, window)
        if not isinstance(result, Prior):
            raise TypeError(f"update must return a Prior; got {result!r:.80}")
        if not _equal(_arrays(prior) + _window_arrays(window), before):
            raise ValueError("it changes its arguments; work on copies")
        if not all(isinstance(a, np.ndarray) and a.dtype.kind in "fiub" for a in result.memory.values()):
            raise TypeError("the prior's memory must hold numeric arrays, so that checkpoints can keep it")
        if not (np.isfinite(result.mean).all() and np.isfinite(result.root).all()):
            raise ValueError("its prior is not finite; y is NaN where nothing was measured")
        kept = copy.deepcopy(result)
        for again in self._updater, cloudpickle.loads(cloudpickle.dumps(self._updater)):
            if not _equal(_arrays(again.update(prior, window)), _arrays(kept)):
                raise ValueError("the same call gives another prior; keep state and seeds in Prior.memory")
        return result


def _arrays(prior: Prior) -> list[Array]:
    return [prior.mean, prior.root, *prior.memory.values()]


def _window_arrays(window: Window) -> list[Array]:
    return [field for field in window if isinstance(field, np.ndarray)]


def _equal(first: list[Array], second: list[Array]) -> bool:
    return len(first) == len(second) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True)
    )
