"""The baseline."""

from dataclasses import dataclass

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window


@dataclass(frozen=True)
class Fixed:
    """The mean is the last window's solution, and the covariance stays P0. Most MHE codes do this."""

    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(window.next_state.copy(), prior.root)
