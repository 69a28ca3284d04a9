"""What the adapters to other MHE codes share: the interval between samples, and the checks of their model."""

import math

import numpy as np

from arrival_mhe.arrival.agreement import deviations, disagrees
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.standalone import ArrivalCost, takes_noise
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.maps import NoisyMap

_LONGEST_INTERVAL = 1.5  # in units of dt. From there on, `MHE` counts a skipped sample with its own noise.


class PeerArrival(ArrivalCost):
    """An arrival cost for a code with its own copy of the model, which may be continuous."""

    _slack = 1e-3  # these solvers meet their equations closely
    _intervals: tuple[float | None, ...] = ()  # of the window's stages; None for the model's own

    def _refuse_angles(self) -> None:
        if self.model.angles:
            raise ValueError(
                "this solver takes y - h(x) as it is, so it cannot wrap the model's angles. Leave `angles` out and "
                "pass readings without jumps, as np.unwrap gives them, or use arrival_mhe.MHE"
            )

    def _follow_intervals(self, intervals: Array, name: str) -> None:
        """Let a continuous model of ours take the steps of their continuous one.

        A discrete model of ours has no choice, and the solved window shows whether its step is theirs.
        """
        dt: float | None = getattr(self.model, "dt", None)
        if dt is None or not getattr(self.model, "continuous", False):
            return
        steps = tuple(None if math.isclose(step, dt) else float(step) for step in intervals)
        for step in filter(None, steps):
            if not 0.0 < step < _LONGEST_INTERVAL * dt or takes_noise(self.model):
                raise ValueError(
                    f"{name} gives {step:g} between samples, but our model has dt = {dt:g}, and its Q is "
                    "the noise of that interval. Make the two equal"
                )
        self._intervals = steps

    def _transition(self, stage: int, u: Array) -> NoisyMap:
        interval = self._intervals[stage] if self._intervals else None
        return self.model.transition(self._first + stage, u, interval)

    def _check_sensor(self, sample: int, x: Array, u: Array, predicted: Array) -> None:
        """Refuse their prediction of this sample's y if it is not ours."""
        sensor = self.model.sensor(sample, u)
        errors = predicted - sensor(x)
        if disagrees(errors, self._slack * deviations(sensor.linearised(x).root), predicted[None]):
            raise ValueError(
                f"the two models' outputs differ by {np.abs(errors).max():.3g} at the state {x}. "
                "Give both the same measurement equations, in the same order"
            )


def weight_root(root: Array) -> Array:
    """L such that |L e|² is the cost of a noise e with the covariance rootᵀ root."""
    return Prior.from_root(np.zeros(len(root)), root).weight_root
