"""The result of one step."""

import numpy as np

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.window.advanced import Correction
from arrival_mhe.window.compiled.trail import Trail
from arrival_mhe.window.covariances import smoothed_covariances, state_root
from arrival_mhe.window.journal import Journal
from arrival_mhe.window.mean import posterior_mean
from arrival_mhe.window.overrides import jump_at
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
        if isinstance(source, State) and (jump := jump_at(source.span.tape, source.span.last)) is not None:
            self.x = jump(self.x)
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

    def note_in(self, journal: Journal) -> int:
        """Return the number of its sample."""
        state = self._full
        journal.note(state)
        return state.span.samples - 1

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
        state = self._full
        root = state_root(self._staging, state, sites)
        if (jump := jump_at(state.span.tape, state.span.last)) is not None:
            root = root @ jump.matrix.T
        return root.T @ root

    @property
    def prior(self) -> Prior:
        """The arrival cost that this window used."""
        state = self._full
        return Prior.from_root(state.qp.mean.copy(), state.qp.root.copy(), state.prior.memory)

    @property
    def window(self) -> Window:
        """The solved window: `.x` holds the smoothed states, `.P` their covariances, `.w` and `.v` the noises."""
        state = self._full
        window = self._staging.window(state)._replace(z=state.reported, nonlinear=None, sites=None)
        window = window._replace(P=smoothed_covariances(self._staging, state))
        return Window._make(part.copy() if isinstance(part, np.ndarray) else part for part in window)

    @property
    def z(self) -> Array:
        """The algebraic states of a DAE model."""
        span = self._answer.span
        return self._staging.algebraic_at(span.moved(dropped=span.length - 1), self.x[None])[0, :]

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
        staging = self._staging
        x = staging.transition(span, row - 1)(span.tape.filtered[row - 1]) if row else state.prior.mean
        bias: Array | float = 0.0
        if staging.rows.laws is not None:  # a law's mean is part of the model
            before = span.tape.filtered[row - 1] if row else x
            noises = staging.noises(span, row, state.prior, before)
            if row:
                x = x + staging.transition(span, row - 1).linearised(before).gain @ noises.w.mean
            bias = noises.v.mean
        return staging.model.angles.nearest(staging.sensor(span, row)(x) + bias, span.tape.y[row])


class TrailEstimate(Estimate):
    """Of a sample that the compiled loop took. Its window is put together only when it is asked for."""

    __slots__ = ("_entry", "_trail")

    def __init__(self, x: Array, trail: Trail, entry: int) -> None:
        self.x = x
        self._trail = trail
        self._entry = entry
        self._staging = trail.staging

    @property
    def status(self) -> str:
        return "optimal"

    @property
    def _full(self) -> State:
        if not hasattr(self, "_source"):
            self._source = self._trail.state(self._entry, None)
        return super()._full

    @property
    def _answer(self) -> State:
        return self._full
