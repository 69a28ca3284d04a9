"""Two adaptive updates after Sánchez, Murillo and Giovanini (2017).

Both treat the smoothed state φ as the regressor of a recursive least-squares problem. They ignore A, Q
and R, depend on the origin and units of the states, and count the window's data twice. So P can
collapse and the estimate diverge. Nothing here guards against that: the horizon study finds it.
"""

import math
from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.compiled import NO_MEMORY, named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.checks import positive
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move

_LEAST_ALPHA = 0.05  # so that one large residual cannot wipe out all that was learned


@kernel
def _forget(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    sigma, c = tuning
    window = named(arrays)
    phi = _regressor(mean, window.z)
    W_root, g, trace = _regress(root, phi, 1.0)
    alpha = max(1.0 - _squared_residual(window.stages.y, window.z) / (g * sigma), _LEAST_ALPHA)
    if trace / alpha <= c:
        _scale(W_root, 1.0 / math.sqrt(alpha))
    return phi, W_root


@kernel
def _keep_trace(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    xi, eta = tuning
    phi = _regressor(mean, named(arrays).z)
    W_root, _, trace = _regress(root, phi, eta)
    if trace:
        _scale(W_root, math.sqrt(xi / trace))
    return phi, W_root


@dataclass(frozen=True)
class Forgetting:
    """Forgets faster when the residual ε is large against `sigma`, while trace(P) stays below `c`.

    g = 1 + φᵀPφ,  W = P - Pφφᵀ P/g,  α = 1 - |ε|²/(g σ) within [0.05, 1],  P = W/α if trace(W)/α ≤ c, else W
    """

    sigma: float = 0.01
    c: float = 20.0

    def __post_init__(self) -> None:
        positive(self.sigma, "sigma")
        positive(self.c, "c")

    @property
    def tuning(self) -> Array:
        return np.array([self.sigma, self.c], float)

    @same_as(_forget)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(
            *_forget(self.tuning, NO_MEMORY, window.next_state.copy(), prior.root, window.arrays)
        )


@dataclass(frozen=True)
class ConstantTrace:
    """W = P - Pφφᵀ P/(η + φᵀPφ), rescaled to the trace Ξ = `xi`."""

    xi: float = 5.0
    eta: float = 1.0

    def __post_init__(self) -> None:
        positive(self.xi, "xi")
        positive(self.eta, "eta")

    @property
    def tuning(self) -> Array:
        return np.array([self.xi, self.eta], float)

    @same_as(_keep_trace)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(
            *_keep_trace(self.tuning, NO_MEMORY, window.next_state.copy(), prior.root, window.arrays)
        )


@kernel
def _regressor(predicted: Array, solved: Array) -> Array:
    """The solution at the next window's first sample. A window of one stage has only a prediction of it."""
    return solved[1, : len(predicted)].copy() if len(solved) > 1 else predicted


@kernel
def _scale(root: Array, factor: float) -> None:
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] *= factor


@kernel
def _regress(root: Array, phi: Array, eta: float) -> tuple[Array, float, float]:
    """The root of W, g and trace(W)."""
    W = root.copy()
    row, sigma = concentrate(W, phi)
    g = eta + sigma * sigma
    move(phi, W, row, 0.0, math.sqrt(eta / g))
    trace = 0.0
    for entry in W.flat:
        trace += entry * entry
    return W, g, trace


@kernel
def _squared_residual(y: Array, solved: Array) -> float:
    """|ε|² at the next window's first sample. A window of one stage has only its own."""
    k = min(1, len(y) - 1)
    first_v = solved.shape[1] - y.shape[1]
    squares = 0.0
    for channel in range(y.shape[1]):
        if not np.isnan(y[k, channel]):
            squares += solved[k, first_v + channel] ** 2
    return squares
