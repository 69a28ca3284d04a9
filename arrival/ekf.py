"""The filtering update (Rao, Rawlings and Lee 2001)."""

from dataclasses import dataclass

from arrival_mhe.arrival.compiled import NO_MEMORY, NO_TUNING, named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.stages import predicted_from, stage_at


@kernel
def _predict(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    window = named(arrays)
    return predicted_from(window.filtered[0], root, stage_at(window.stages, 0))


@dataclass(frozen=True)
class EKF:
    """The Riccati covariance, and the prediction from the estimate reported when the departing sample was new.

    It counts no measurement twice and is hard to upset, but bounds reach it only through that estimate.
    """

    @same_as(_predict)
    def update(self, prior: Prior, window: Window) -> Prior:
        arrays = window.arrays if window.nonlinear is None else _linearised_at_estimate(window)
        return Prior.from_root(*_predict(NO_TUNING, NO_MEMORY, prior.mean, prior.root, arrays))


def _linearised_at_estimate(window: Window) -> WindowArrays:
    """The window's own tangents are at the smoothed state."""
    A, G, b, C = window.departing_tangents(window.filtered[0])
    stages = A, G, window.Q_root, b, C, window.R_root, window.y
    return stages, window.inequality_arrays, window.z, window.multipliers, window.filtered
