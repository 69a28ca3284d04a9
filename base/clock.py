"""An estimator's sense of time, which carries on from one call to the next."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.sampling import usual_interval
from arrival_mhe.base.times import Kind, Times, given_times

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_YEAR = 365.25 * SECONDS["d"]
_CALENDAR = [*SECONDS.values(), 7 * SECONDS["d"], _YEAR / 12, _YEAR / 4, _YEAR]
# The factor by which timestamps may be further apart or closer than dt before their unit is in doubt.
# A lone interval may well be a gap, but a wrong unit makes a factor of 60 at least.
_DOUBTFUL_SPACING, _DOUBTFUL_INTERVAL = 5.0, 30.0


def _unit_advice(seconds: float) -> str:
    """For a dt whose unit would have to be this long."""
    fitting = [name for name, unit in SECONDS.items() if abs(seconds / unit - 1.0) < 0.1]
    return f"set time_unit to {fitting[0]!r}" if fitting else f"set time_unit ({', '.join(SECONDS)})"


class Mark(NamedTuple):
    """The time or the label that a sample came with."""

    value: float
    samples: int  # taken until then, that one included


class Count(NamedTuple):
    """The last row number or period, and by how much those grow in a sample."""

    last: Mark
    stride: float


@dataclass(frozen=True)
class Clock:
    period: float | None  # of the samples: the model's dt, or as measured
    time: Mark | None = None  # the last that was told
    unit: float | None = None  # of dt, in seconds, once it was told or the timestamps have borne it out
    count: Count | None = None

    def now(self, samples: int) -> float | None:
        """The time of the latest sample. Those that came without one have each taken a period."""
        if self.time is None:
            return None
        untimed = samples - self.time.samples
        if not untimed:
            return self.time.value
        return None if self.period is None else self.time.value + untimed * self.period

    def at(self, time: float, samples: int) -> "Clock":
        return Clock(self.period, Mark(time, samples), self.unit, self.count)

    def with_earlier_sample(self) -> "Clock":
        """After a sample has been put in before the marked ones."""
        time = self.time and Mark(self.time.value, self.time.samples + 1)
        count = self.count and Count(
            Mark(self.count.last.value, self.count.last.samples + 1), self.count.stride
        )
        return replace(self, time=time, count=count)

    def read_one(self, t: Any, time_unit: str | None, samples: int) -> tuple["Clock", float]:
        """The time of a single sample, in the unit of dt."""
        if isinstance(t, float) and math.isfinite(t) and time_unit is None:
            return self, float(t)  # the usual case, on the per-sample path
        times = given_times(t, has_unit=True)  # so that a lone period stands for its start
        if len(times.values) != 1:
            raise ValueError(f"t must be one time; got {len(times.values)}")
        clock, values = self._in_units(times, time_unit, samples)
        return clock, float(values[0])

    def read(self, times: Times | None, time_unit: str | None, samples: int) -> tuple["Clock", Array | None]:
        """A record's times in the unit of dt, or None if its rows are simply the next samples."""
        if times is None or not len(times.values):
            return self._with_unit(time_unit), None
        if times.kind in (Kind.ROWS, Kind.PERIODS):
            return self._with_unit(time_unit)._counted(times, samples)
        clock, t = self._in_units(times, time_unit, samples)
        if clock.period is None:
            clock = replace(clock, period=usual_interval(clock._from_now(t, samples)))
        return clock, t

    def after(self, times: Times | None, samples: int) -> "Clock":
        """Once the record is taken, note its last row number or period, so that a gap to the next shows."""
        if times is None or not len(times.values):
            return self
        if times.kind not in (Kind.ROWS, Kind.PERIODS):
            return replace(self, count=None)
        return replace(self, count=Count(Mark(float(times.values[-1]), samples), self._stride(times)))

    def _from_now(self, t: Array, samples: int) -> Array:
        now = self.now(samples)
        return t if now is None else np.append(now, t)

    def _with_unit(self, time_unit: str | None) -> "Clock":
        if time_unit is None:
            return self
        unit = SECONDS[checks.one_of(time_unit, SECONDS, "time_unit")]
        if self.unit not in (None, unit) and self.time is not None:
            raise ValueError(
                f"time_unit is {time_unit!r}, but the earlier times counted in units of {self.unit:g} s; "
                "keep to one, or call reset()"
            )
        return replace(self, unit=unit)

    def _in_units(self, times: Times, time_unit: str | None, samples: int) -> tuple["Clock", Array]:
        clock = self._with_unit(time_unit)
        if times.kind is not Kind.SECONDS:
            return clock, times.values
        if clock.unit is None:
            clock = clock._with_unit_shown_by(times, samples)
        return clock, times.values / (clock.unit or 1.0)

    def _with_unit_shown_by(self, times: Times, samples: int) -> "Clock":
        """Timestamps count in seconds, unless their spacing speaks against that."""
        seconds = times.values if len(times.values) > 2 else self._from_now(times.values, samples)
        usual = usual_interval(seconds)
        if usual is None or self.period is None:
            return self
        doubtful = _DOUBTFUL_SPACING if len(times.values) > 2 else _DOUBTFUL_INTERVAL
        if 1.0 / doubtful < usual / self.period < doubtful:
            return replace(self, unit=1.0)
        fitting = [unit for unit in _CALENDAR if abs(usual / (unit * self.period) - 1.0) < 0.1]
        if fitting and times.is_incidental:
            time = self.time and Mark(self.time.value / fitting[0], self.time.samples)
            return replace(self, unit=fitting[0], time=time)
        raise ValueError(
            f"the timestamps are {usual:g} s apart but the model's dt is {self.period:g}; "
            f"make the model for dt = {usual:g}, or if its dt is not in seconds, {_unit_advice(usual / self.period)}"
        )

    def _stride(self, times: Times) -> float:
        """Evenly spaced row numbers are consecutive samples, unless they go on from closer ones."""
        steps = np.unique(np.diff(times.values))
        if times.kind is Kind.PERIODS or len(steps) > 1:
            return 1.0
        goes_on = self.count is not None and times.values[0] > self.count.last.value
        if self.count is not None and goes_on and not (steps % self.count.stride).any():
            return self.count.stride
        return float(steps[0]) if len(steps) else 1.0

    def _skipped_before(self, times: Times, samples: int) -> int:
        """The samples between the last record and this one."""
        stride = self._stride(times)
        if self.count is None or self.count.stride != stride:
            return 0
        last = self.count.last
        skipped = (times.values[0] - last.value) / stride - 1 - (samples - last.samples)
        if skipped < 0 and times.kind is Kind.PERIODS:
            raise ValueError("the periods go back from the last call's; pass later ones, or call reset()")
        return int(skipped) if skipped > 0 and skipped == int(skipped) else 0

    def _counted(self, times: Times, samples: int) -> tuple["Clock", Array | None]:
        counts = times.values / self._stride(times)
        skipped = self._skipped_before(times, samples)
        if not skipped and np.allclose(np.diff(counts), 1.0, rtol=0.0):
            return self, None
        period = self.period or 1.0
        lead = (1 + skipped) * period
        now = self.now(samples)
        if now is None:
            now = counts[0] * period - lead
        clock = replace(self, period=period, time=Mark(now, samples) if samples else None)
        return clock, now + lead + (counts - counts[0]) * period
