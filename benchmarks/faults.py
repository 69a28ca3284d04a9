"""Sensor faults for a study. Sizes are in the sensor's standard deviations, and times in shares of the record."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array


class Fault(ABC):
    @abstractmethod
    def errors(self, Y: Array, sigma: Array, rng: np.random.Generator) -> Array:
        """What the fault adds to the readings."""


@dataclass(frozen=True)
class Spikes(Fault):
    """A `share` of all readings is off by `size` to twice that, either way."""

    share: float = 0.1
    size: float = 10.0

    def errors(self, Y: Array, sigma: Array, rng: np.random.Generator) -> Array:
        sizes = self.size * sigma * rng.uniform(1.0, 2.0, Y.shape) * rng.choice([-1.0, 1.0], Y.shape)
        return np.where(rng.random(Y.shape) < _share(self.share, "share"), sizes, 0.0)


@dataclass(frozen=True)
class Stuck(Fault):
    """One channel repeats its reading from `start` to `stop`."""

    channel: int = 0
    start: float = 0.5
    stop: float = 0.7

    def errors(self, Y: Array, sigma: Array, rng: np.random.Generator) -> Array:
        rows, channel = _affected(self, Y)
        errors = np.zeros_like(Y)
        errors[rows, channel] = Y[rows, channel][:1] - Y[rows, channel]
        return errors


@dataclass(frozen=True)
class Drift(Fault):
    """One channel's error grows from 0 at `start` to `size` at `stop`, where the sensor is mended."""

    channel: int = 0
    start: float = 0.5
    stop: float = 0.7
    size: float = 20.0

    def errors(self, Y: Array, sigma: Array, rng: np.random.Generator) -> Array:
        rows, channel = _affected(self, Y)
        errors = np.zeros_like(Y)
        errors[rows, channel] = np.linspace(0.0, self.size, len(Y[rows]) + 1)[1:]
        return errors * sigma


FAULTS: dict[str, type[Spikes | Stuck | Drift]] = {"spikes": Spikes, "stuck": Stuck, "drift": Drift}


def _share(value: float, name: str) -> float:
    if checks.positive(value, name, or_zero=True) > 1.0:
        raise ValueError(f"a fault's {name} is a share, from 0 to 1; got {value}")
    return value


def _affected(fault: Stuck | Drift, Y: Array) -> tuple[slice, int]:
    rows = slice(round(_share(fault.start, "start") * len(Y)), round(_share(fault.stop, "stop") * len(Y)))
    return rows, checks.whole(fault.channel, "a fault's channel", most=Y.shape[1] - 1)
