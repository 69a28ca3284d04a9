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
        return Prior.from_root(
            phi, _forget(prior.root, phi, window.y, window.z, float(self.sigma), float(self.c))
        )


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
    g, trace = eta + sigma * sigma, 0.0
    move(phi, W, row, 0.0, math.sqrt(eta / g))
    for entry in W.flat:
        trace += entry * entry
    return W, g, trace


@kernel
def _forget(root: Array, phi: Array, y: Array, solved: Array, sigma: float, c: float) -> Array:
    W, g, trace = _regress(root, phi, 1.0)
    k, ny, squares = min(1, len(y) - 1), y.shape[1], 0.0  # a window of one stage has only its own residual
    for channel in range(ny):
        if not np.isnan(y[k, channel]):
            squares += solved[k, channel - ny] ** 2
    alpha = max(1.0 - squares / (g * sigma), 0.05)
    for row in range(len(W) if trace / alpha <= c else 0):
        move(phi, W, row, 0.0, 1.0 / math.sqrt(alpha))
    return W
