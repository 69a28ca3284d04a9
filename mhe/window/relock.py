"""After a true jump in the state, a loss that rejects gross errors would reject every later sample."""

from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.filters.kalman import filter_through
from arrival_mhe.qp import SolverError
from arrival_mhe.terms.losses import REJECTED
from arrival_mhe.window.tape import State

if TYPE_CHECKING:
    from arrival_mhe.window.loop import WindowLoop


def reconsidered(loop: "WindowLoop", state: State) -> State:
    """Count each channel's rejections in a row. After too many, try a window over them alone with a wide prior.

    That window replaces the old one if it accepts those channels and at least halves the loss.
    """
    loss: Any = loop.solver.loss
    staging, tape, row = loop.staging, state.tape, state.stop - 1
    weights = staging.weights(state)
    rejected, before = weights[-1] < REJECTED, tape.rejections[row - 1] if row else 0.0
    tape.rejections[row] = np.where(weights[-1] >= REJECTED, 0.0, before + rejected)
    lost = rejected & (tape.rejections[row] >= loss.patience)
    if not lost.any():
        return state
    # Back to the first of those rejections, or as far as the window reaches.
    counted = np.cumsum(weights[::-1, lost] < REJECTED, axis=0).max(axis=1)
    length = min(int(np.searchsorted(counted, loss.patience)) + 1, len(weights))
    nx, ny, moved = staging.model.nx, staging.model.ny, state.compacted()
    root = square_root(filter_through(*state.qp[:9])[1][:, :nx].copy())
    expected = np.linalg.norm(state.qp.C[-1] @ root.T, axis=1) + 1e-100
    widening = np.clip(3.0 * np.abs(state.solution.z[-1, -ny:] / expected)[lost].max(), 1.0, 1e12)
    prior, shift = Prior.from_root(state.reported[-length, :nx], widening * root), len(weights) - length
    try:
        fresh = loop.fit(
            moved.tape,
            moved.start + shift,
            moved.stop,
            state.samples,
            prior,
            state.solution,
            shift,
            state.u,
            False,
        )
    except SolverError:
        return state

    def cost(candidate: State) -> float:
        return float(np.nansum(loss.cost(staging.errors(candidate))[-length:]))

    if not ((staging.weights(fresh)[-1, lost] >= REJECTED).all() and cost(fresh) < 0.5 * cost(state)):
        return state
    # An updater would otherwise go back to the estimates from while the state was lost.
    fresh.tape.filtered[fresh.start : fresh.stop] = fresh.reported[:, :nx]
    fresh.tape.rejections[fresh.stop - 1] = 0.0
    return fresh
