"""Two adaptive updates after Sánchez, Murillo and Giovanini (2017).

Both treat the smoothed state φ as the regressor of a recursive least-squares problem. They ignore A, Q
and R, depend on the origin and units of the states, and count the window's data twice. So P can
collapse and the estimate diverge. Nothing here guards against that: the horizon study finds it.
"""

import math
from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.checks import positive
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move

_LEAST_ALPHA = 0.05  # so that one large residual cannot wipe out all that was learned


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

    def update(self, prior: Prior, window: Window) -> Prior:
        phi = window.next_state.copy()
        W_root, g, trace = _regress(prior.root, phi, 1.0)
        alpha = max(1.0 - _squared_residual(window.y, window.z) / (g * self.sigma), _LEAST_ALPHA)
        if trace / alpha <= self.c:
            W_root *= 1.0 / math.sqrt(alpha)
        return Prior.from_root(phi, W_root)


@dataclass(frozen=True)
class ConstantTrace:
    """W = P - Pφφᵀ P/(η + φᵀPφ), rescaled to the trace Ξ = `xi`."""

    xi: float = 5.0
    eta: float = 1.0

    def __post_init__(self) -> None:
        positive(self.xi, "xi")
        positive(self.eta, "eta")

    def update(self, prior: Prior, window: Window) -> Prior:
        phi = window.next_state.copy()
        root, _, trace = _regress(prior.root, phi, float(self.eta))
        return Prior.from_root(phi, root * math.sqrt(self.xi / trace) if trace else root)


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
