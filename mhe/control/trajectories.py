"""A closed loop's data, apart from the plot that is made of it."""

from dataclasses import dataclass

from arrival_mhe.base.arrays import Array
from arrival_mhe.control.mpc import MPC
from arrival_mhe.models.base import Model


@dataclass(frozen=True, repr=False)
class Trajectories:
    x: Array  # the plant's true states
    estimates: Array
    y: Array
    u: Array
    setpoints: Array
    status: list[str]
    plant: Model
    controller: MPC
