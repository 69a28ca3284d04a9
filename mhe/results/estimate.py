"""The result of one step."""

import numpy as np

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.window.advanced import Correction
from arrival_mhe.window.filtering import last_belief
from arrival_mhe.window.mean import posterior_mean
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import State


class Estimate:
    """The current state `x`. Everything else is computed when asked for, and stays valid after later steps.

    After an advanced step, `x`, `z`, `weights` and `status` are the correction's. The rest is the full solve's.
    """

    __slots__ = ("_source", "_staging", "x")

    def __init__(self, source: State | Correction, staging: Staging) -> None:
        z = source.reported if isinstance(source, State) else source.solution.z
        self.x: Array = z[-1, : staging.model.nx].copy()
        self._source = source
        self._staging = staging

    def __repr__(self) -> str:
        return f"Estimate(x={self.x.tolist()}, status={self.status!r})"

    @property
    def _answer(self) -> State:
        """The solve that gave x."""
        return self._source if isinstance(self._source, State) else self._source.as_state()

    @property
    def _full(self) -> State:
        """The solve of the whole window."""
        return self._source if isinstance(self._source, State) else self._source.settled()

    @property
    def status(self) -> str:
        """One of "optimal", "relaxed" (bounds were softened), "inaccurate" and "iteration-limit"."""
        return self._answer.solution.status

    @property
    def iterations(self) -> int:
        return self._answer.solution.iterations

    @property
    def P(self) -> Array:
        """The covariance of x. Where x is the mode, it respects equalities and ignores the other bounds."""
        return self._covariance(self._full.sites)

    @property
    def P_bounded(self) -> Array:
        """The posterior's covariance, which the window's bounds narrow. Where x is the mean, this is `P`."""
        state = self._full
        return self._covariance(
            posterior_mean(state.qp, state.solution).sites if state.sites is None else state.sites
        )

    def _covariance(self, sites: Array | None) -> Array:
        _, rows = last_belief(self._staging.gaussian(self._full), sites)
        root = rows[:, : len(self.x)]
        return root.T @ root

    @property
    def prior(self) -> Prior:
        """The arrival cost that this window used."""
        state = self._full
        return Prior.from_root(state.qp.mean.copy(), state.qp.root.copy(), state.prior.memory)

    @property
    def window(self) -> Window:
        """The solved window: `.x` holds the smoothed states, `.w` and `.v` the noises."""
        state = self._full
        window = self._staging.window(state)._replace(z=state.reported, nonlinear=None, sites=None)
        return Window._make(part.copy() if isinstance(part, np.ndarray) else part for part in window)

    @property
    def z(self) -> Array:
        """The algebraic states of a DAE model."""
        return self._staging.algebraic(self._answer)[-1, :]

    @property
    def parameters(self) -> dict[str, float]:
        """The estimated parameters, which are among the states."""
        model = self._staging.model
        return {name: float(self.x[model.state_names.index(name)]) for name in model.estimated}

    @property
    def weights(self) -> Array:
        """What the loss leaves of each channel's weight in this sample: 1 to 0, or NaN if it was not measured."""
        return self._staging.weights(self._answer)[-1, :]

    @property
    def predicted(self) -> Array:
        """This sample's y as predicted from the estimate before it. An angle is on the turn of its reading."""
        state = self._full
        span, row = state.span, state.span.last
        x = self._staging.transition(span, row - 1)(span.tape.filtered[row - 1]) if row else state.prior.mean
        return self._staging.model.angles.nearest(self._staging.sensor(span, row)(x), span.tape.y[row])
