"""Test a user's updater against the protocol."""

import copy
from typing import Any

import cloudpickle
import numpy as np

from arrival_mhe.arrival import Prior, Updater, Window, make_updater
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel


class ProtocolError(AssertionError):
    """An updater breaks the protocol."""


def check_updater(updater: str | Updater, model: Model | None = None, *, kalman: bool = False) -> None:
    """Run the updater at several horizons, with bounds and missing data, and raise `ProtocolError` on a fault.

    Give `model` if the updater is made for one. With `kalman`, it must equal the Kalman filter without bounds.
    """
    watched = _Watched(make_updater(updater))
    model = model or LinearModel([[0.9, 0.2], [-0.1, 0.5]], [0, 1], [[1, -1], [0, 1]], Q=[0.5, 1.0], R=0.1)
    rng = np.random.default_rng(0)
    Y, U = rng.normal(size=(16, model.ny)), rng.normal(size=(16, model.nu))
    Y[4], Y[7, 0] = np.nan, np.nan
    for horizon in 0, 1, 4:
        for bounds in {}, {"w_bounds": (0, None)}:
            try:
                x = MHE(model, horizon, arrival=watched, **bounds).run(Y, U).x  # type: ignore[arg-type]
            except Exception as error:
                case = f"at horizon {horizon}, with missing data{' and w ≥ 0' if bounds else ''}"
                raise ProtocolError(f"{watched!r} fails {case}: {error}") from error
            if kalman and not bounds:
                miss = np.abs(x - MHE(model, None).run(Y, U).x).max()
                if not miss < 1e-6:
                    raise ProtocolError(
                        f"{watched!r} is {miss:.2g} from the Kalman filter at horizon {horizon}"
                    )


class _Watched:
    def __init__(self, updater: Updater) -> None:
        self._updater = updater

    def __repr__(self) -> str:
        return repr(self._updater)

    def update(self, prior: Prior, window: Window) -> Prior:
        before = copy.deepcopy([prior, window._replace(nonlinear=None)])
        result = self._updater.update(prior, window)
        if not isinstance(result, Prior):
            raise TypeError(f"update must return a Prior; got {result!r:.80}")
        if not _equal([*_arrays(prior), *window[:13]], [*_arrays(before[0]), *before[1][:13]]):  # type: ignore[index,arg-type]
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


def _arrays(prior: Prior) -> list[Any]:
    return [prior.mean, prior.root, *prior.memory.values()]


def _equal(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True)
    )
