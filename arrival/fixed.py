"""The baseline."""

from dataclasses import dataclass

from arrival_mhe.arrival.compiled import named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel


@kernel
def _keep(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    return named(arrays).z[1, : len(mean)].copy(), root


@dataclass(frozen=True)
class Fixed:
    """The mean is the last window's solution, and the covariance stays P0. Most MHE codes do this."""

    @same_as(_keep)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(window.next_state.copy(), prior.root)
