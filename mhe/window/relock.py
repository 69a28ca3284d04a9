"""After a true jump in the state, a loss that rejects gross errors would reject every later sample."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.qp import SolverError
from arrival_mhe.terms.losses import REJECTED, Hampel
from arrival_mhe.window.filtering import last_belief
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import State, WarmStart
from arrival_mhe.window.tape import Span

Solve = Callable[[Span, Prior, WarmStart, Array | None], State]
Channels = NDArray[np.bool_]

_REACH = 3.0  # the wide prior's spread, over the residual that it has to explain
_WIDEST = 1e12  # factor on the prior's spread
_DECISIVE = 0.5  # the share of the old window's loss that the new one must stay below


class Relock:
    """Counts each channel's rejections in a row. After too many, it tries a window over them alone with a wide prior.

    That window replaces the old one if it accepts those channels and at least halves the loss.
    """

    def __init__(self, staging: Staging, loss: Hampel, patience: int) -> None:
        self._staging = staging
        self._loss = loss
        self._patience = patience

    @classmethod
    def for_loss(cls, staging: Staging) -> Self | None:
        loss = staging.loss
        return cls(staging, loss, loss.patience) if isinstance(loss, Hampel) and loss.patience else None

    def columns(self) -> dict[str, tuple[int, ...]]:
        return {"rejections": (self._staging.model.ny,)}

    def reconsidered(self, state: State, solve: Solve) -> State:
        weights = self._staging.weights(state)
        lost = self._count_rejections(state.span, weights[-1])
        if not lost.any():
            return state
        length = self._stages_since_loss(weights[:, lost])
        dropped = state.span.length - length
        span = state.span.detached().moved(dropped=dropped)
        try:
            fresh = solve(
                span, self._wide_prior(state, lost, length), WarmStart(state.solution, dropped), state.u
            )
        except SolverError:
            return state
        accepts = (self._staging.weights(fresh)[-1, lost] >= REJECTED).all()
        if not (accepts and self._cost(fresh, length) < _DECISIVE * self._cost(state, length)):
            return state
        # An updater would otherwise go back to the estimates from while the state was lost.
        span.tape.filtered[span.rows] = fresh.reported[:, : self._staging.model.nx]
        span.tape.rejections[span.last] = 0.0
        return fresh

    def _count_rejections(self, span: Span, weights: Array) -> Channels:
        """Return the channels that have used up their patience. One that was not measured keeps its count."""
        counts = span.tape.rejections
        rejected = weights < REJECTED
        before = counts[span.last - 1] if span.last else 0.0
        counts[span.last] = np.where(weights >= REJECTED, 0.0, before + rejected)
        return rejected & (counts[span.last, :] >= self._patience)

    def _stages_since_loss(self, weights: Array) -> int:
        """Back to the first of those rejections, or as far as the window reaches."""
        rejections = np.cumsum(weights[::-1] < REJECTED, axis=0).max(axis=1)
        return min(int(np.searchsorted(rejections, self._patience)) + 1, len(weights))

    def _wide_prior(self, state: State, lost: Channels, length: int) -> Prior:
        nx, ny = self._staging.model.nx, self._staging.model.ny
        _, rows = last_belief(state.qp)
        root = square_root(rows[:, :nx].copy())
        expected = np.linalg.norm(state.qp.C[-1] @ root.T, axis=1) + 1e-100
        surprise = np.abs(state.solution.z[-1, -ny:] / expected)[lost].max()
        return Prior.from_root(state.reported[-length, :nx], np.clip(_REACH * surprise, 1.0, _WIDEST) * root)

    def _cost(self, state: State, length: int) -> float:
        return float(np.nansum(self._loss.cost(self._staging.errors(state))[-length:]))
