"""The filtering update (Rao, Rawlings and Lee 2001)."""

from dataclasses import dataclass

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.kalman import advance, joint, measure


@dataclass(frozen=True)
class EKF:
    """The Riccati covariance, and the prediction from the estimate reported when the departing sample was new.

    It counts no measurement twice and is hard to upset, but bounds reach it only through that estimate.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        A, G, Q_root, b, C, R_root, y = window[:7]
        if window.nonlinear is not None:
            transition, sensor = (part.linearised(window.filtered[0]) for part in window.nonlinear())
            A, b, G, C = (
                transition.matrix[None],
                transition.offset[None],
                transition.gain[None],
                sensor.matrix[None],
            )
        return Prior.from_root(*_predict(prior.root, A, G, Q_root, b, C, R_root, y, window.filtered))


@kernel
def _predict(
    root: Array,
    A: Array,
    G: Array,
    Q_root: Array,
    b: Array,
    C: Array,
    R_root: Array,
    y: Array,
    filtered: Array,
) -> tuple[Array, Array]:
    z, U = joint(filtered[0], root, Q_root[0], R_root[0])
    measure(z.copy(), U, C[0], y[0])  # for the covariance alone: the estimate has seen y already
    return advance(z, U, A[0], G[0], b[0])
