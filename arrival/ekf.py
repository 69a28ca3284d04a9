"""The filtering update (Rao, Rawlings and Lee 2001)."""

from dataclasses import dataclass

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.stages import StageArrays, Stages, predicted_from, stage_at


@dataclass(frozen=True)
class EKF:
    """The Riccati covariance, and the prediction from the estimate reported when the departing sample was new.

    It counts no measurement twice and is hard to upset, but bounds reach it only through that estimate.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        if window.nonlinear is not None:
            window = _linearised_at_estimate(window)
        mean, root = _predict(prior.root, window.stage_arrays, window.filtered)
        return Prior.from_root(mean, root)


def _linearised_at_estimate(window: Window) -> Window:
    """The window's own tangents are at the smoothed state."""
    transition, sensor = (part.linearised(window.filtered[0]) for part in window.departing())
    return window._replace(
        A=transition.matrix[None], G=transition.gain[None], b=transition.offset[None], C=sensor.matrix[None]
    )


@kernel
def _predict(root: Array, arrays: StageArrays, filtered: Array) -> tuple[Array, Array]:
    departing = stage_at(Stages(*arrays), 0)
    return predicted_from(filtered[0], root, departing)
