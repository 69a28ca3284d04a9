"""The result of one step."""

from typing import Any

import numpy as np

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.kalman import filter_through
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.tape import State


class Estimate:
    """The current state `x`. Everything else is computed when asked for, and stays valid after later steps."""

    __slots__ = ("_staging", "_state", "x")

    def __init__(self, x: Array, state: State, staging: Staging) -> None:
        self.x, self._state, self._staging = x, state, staging

    def __repr__(self) -> str:
        return f"Estimate(x={self.x.tolist()}, status={self.status!r})"

    @property
    def _latest(self) -> State:
        """The solve that gave x."""
        return self._state

    @property
    def status(self) -> str:
        """One of "optimal", "relaxed" (bounds were softened), "inaccurate" and "iteration-limit"."""
        return self._latest.solution.status

    @property
    def iterations(self) -> int:
        return self._latest.solution.iterations

    @property
    def P(self) -> Array:
        """The covariance of x given the prior and the window's measurements. It ignores the bounds."""
        root = filter_through(*self._state.qp[:9])[1][:, : len(self.x)]
        return root.T @ root

    @property
    def prior(self) -> Prior:
        """The arrival cost that this window used."""
        qp = self._state.qp
        return Prior.from_root(qp.mean.copy(), qp.root.copy(), self._state.prior.memory)

    @property
    def window(self) -> Window:
        """The solved window: `.x` holds the smoothed states, `.w` and `.v` the noises."""
        arrays: Any = self._staging.window(self._state)._replace(z=self._state.reported)[:-2]
        return Window(*(array.copy() for array in arrays))

    @property
    def z(self) -> Array:
        """The algebraic states of a DAE model."""
        return self._staging.algebraic(self._latest)[-1]  # type: ignore[no-any-return]

    @property
    def parameters(self) -> dict[str, float]:
        """The estimated parameters, which are among the states."""
        model = self._staging.model
        return {
            name: float(self.x[model.state_names.index(name)]) for name in getattr(model, "estimated", ())
        }

    @property
    def weights(self) -> Array:
        """What the loss leaves of each channel's weight in this sample: 1 to 0, or NaN if it was not measured."""
        return self._staging.weights(self._latest)[-1]  # type: ignore[no-any-return]

    @property
    def predicted(self) -> Array:
        """This sample's y as predicted from the estimate before it."""
        state, row = self._state, self._state.stop - 1
        x = (
            self._staging.transition(state, row - 1)(state.tape.filtered[row - 1])
            if row
            else state.prior.mean
        )
        return np.asarray(self._staging.sensor(state, row)(x))
