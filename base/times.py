"""What tells time in a user's data: numbers, timestamps of any spelling, periods and row numbers."""

import datetime
import enum
import re
import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

_WAY_OUT = "pass the times as t, or t=False to take the rows as consecutive samples"
_STAMP_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_DURATION = re.compile(r"-?\d+ days?\b.*")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d|\d{{4}}[-/]\d\d\b|\d{{4}}-?[QW]\d|\d{{8}}[T ]\d|\d\d?:\d\d"
    rf"|(\w+,? )?(\d\d?[-. ]+{_MONTH}\b|{_MONTH}[-. ]+\d)",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    NUMBERS = enum.auto()  # in the unit of the model's dt
    SECONDS = enum.auto()  # timestamps and durations
    PERIODS = enum.auto()  # counted, one for each sample
    ROWS = enum.auto()  # whole numbers that count samples, and may start again in the next record


@dataclass(frozen=True)
class Times:
    kind: Kind
    values: Array
    # Dates in text or a column are often there for the reader alone. Then their spacing may show the unit of dt.
    is_incidental: bool = False


def is_stamp(value: Any) -> bool:
    """Whether it is a timestamp, a date, a duration or a period."""
    return isinstance(value, _STAMP_TYPES) or hasattr(value, "to_timestamp")


def given_times(t: Any, has_unit: bool) -> Times:
    """From the argument `t`, of a sample or a record. `has_unit` says whether `time_unit` was given."""
    if isinstance(t, float | int) and not isinstance(t, bool):
        return Times(Kind.NUMBERS, checks.finite(t, "t").ravel())
    values = np.asarray(t)
    if values.dtype.kind in "fiu":
        return Times(Kind.NUMBERS, checks.finite(t, "t").ravel())
    if values.dtype.kind in "mM":
        return Times(Kind.SECONDS, _seconds(values.ravel()))
    import pandas as pd

    times = index_times(t if isinstance(t, pd.Index) else pd.Index(values.ravel()), True, has_unit)
    if times is None or not len(times.values):
        if values.size:
            raise ValueError(f"t must be numbers, timestamps or durations; got {t!r:.80}")
        return Times(Kind.NUMBERS, np.zeros(0))
    return replace(times, kind=Kind.NUMBERS if times.kind is Kind.ROWS else times.kind, is_incidental=False)


def index_times(index: "pd.Index[Any]", has_dt: bool, has_unit: bool) -> Times | None:
    """What a pandas index says of time, if anything."""
    import pandas as pd

    if isinstance(index, pd.MultiIndex):
        return _from_levels(index, has_dt, has_unit)
    if isinstance(index, pd.PeriodIndex):
        return _from_periods(index, has_unit)
    if isinstance(index, pd.DatetimeIndex):
        return Times(Kind.SECONDS, _seconds(np.asarray(index.tz_convert(None) if index.tz else index)))
    if isinstance(index, pd.TimedeltaIndex):
        return Times(Kind.SECONDS, _seconds(np.asarray(index)))
    if index.dtype.kind in "fiu":
        return _from_numbers(index, has_dt)
    plain = _converted(index)
    times = None if plain is None else index_times(plain.rename(index.name), has_dt, has_unit)
    return times and replace(times, is_incidental=True)


def column_times(column: "pd.Series[Any]", has_unit: bool) -> Times | None:
    """The timestamps, durations or periods that a column holds. A column of numbers is data."""
    import pandas as pd

    if column.dtype.kind in "fiubc" or not len(column):
        return None
    times = index_times(pd.Index(column), True, has_unit)
    if times is None or times.kind not in (Kind.SECONDS, Kind.PERIODS):
        return None
    return replace(times, is_incidental=True)


def _seconds(values: Any) -> Array:
    """Of NumPy's timestamps, from 1970, or of its durations."""
    if values.dtype.kind == "M":
        values = values - np.datetime64(0, "s")
    return checks.finite(values / np.timedelta64(1, "s"), "t")


def _from_numbers(index: "pd.Index[Any]", has_dt: bool) -> Times | None:
    values = checks.finite(index, "the index")
    if index.dtype.kind == "f" or (index.name is not None and has_dt):
        return Times(Kind.NUMBERS, values)
    steps = np.unique(np.diff(np.asarray(index, np.int64)))
    is_even = len(steps) < 2 and (steps > 0).all()
    if is_even and np.abs(values).max(initial=0.0) > 2**53:  # as floats they would no longer be even
        return None
    # Steps of 1 among longer ones are row numbers with some dropped, as `dropna` leaves them.
    return Times(Kind.ROWS if is_even or 1 in steps else Kind.NUMBERS, values)


def _from_periods(index: "pd.PeriodIndex", has_unit: bool) -> Times:
    if has_unit or index.hasnans:
        return Times(Kind.SECONDS, _seconds(np.asarray(index.to_timestamp())))
    return Times(Kind.PERIODS, index.astype("int64").to_numpy() / index.freq.n)  # type: ignore[union-attr]


def _from_levels(index: "pd.MultiIndex", has_dt: bool, has_unit: bool) -> Times | None:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    varying = [level for level in levels if level.nunique(dropna=False) > 1] or levels
    readings = [index_times(level, has_dt, has_unit) for level in varying]
    timed = [times for times in readings if times is not None]
    stamps = [times for times in timed if times.kind in (Kind.SECONDS, Kind.PERIODS)]
    for times in stamps or timed[-1:]:
        if len(varying) == 1 or (np.diff(times.values) > 0.0).all():
            return replace(times, is_incidental=True)
    if len(stamps) == 2 == len(varying):
        return summed(stamps)
    if timed and not _is_whole_grid(varying, timed):
        raise ValueError(f"no single level of the index {list(index.names)} tells the time; {_WAY_OUT}")
    return None


def summed(parts: list[Times]) -> Times:
    """A date and a time of day."""
    if any(part.kind is not Kind.SECONDS for part in parts) or not _has_one_date(parts):
        raise ValueError(
            f"several columns or levels hold times, and it is not clear which counts; {_WAY_OUT}"
        )
    return Times(Kind.SECONDS, np.sum([part.values for part in parts], axis=0), is_incidental=True)


def _has_one_date(parts: list[Times]) -> bool:
    day = 86400.0
    within_a_day = [bool((np.abs(part.values) < day).all()) for part in parts]
    return sorted(within_a_day) == [False, True]


def _is_whole_grid(levels: "list[pd.Index[Any]]", timed: list[Times]) -> bool:
    """Whether the rows run through the levels' combinations without a hole, as (year, month) does."""
    position = np.zeros(len(levels[0]), np.int64)
    for level in levels:
        codes, values = level.factorize(sort=level.dtype.kind in "fiu")
        position = position * len(values) + codes
    steps = [np.diff(np.unique(times.values)) for times in timed]
    is_even = all(np.allclose(step, step[0], rtol=0.1) for step in steps if len(step))
    return is_even and bool((np.diff(position) == 1).all())


def _converted(index: "pd.Index[Any]") -> "pd.Index[Any] | None":
    """Categories, intervals, objects or text as the numbers or times that they stand for."""
    import pandas as pd

    entries = [entry.left if isinstance(entry, pd.Interval) else entry for entry in index]
    present = [entry for entry in entries if isinstance(entry, tuple) or not pd.isna(entry)]
    if not present:
        return None
    if all(isinstance(entry, datetime.date | np.datetime64) for entry in present):
        return pd.to_datetime(entries, utc=True)
    if all(isinstance(entry, datetime.time) for entry in present):
        return pd.to_timedelta([str(entry) for entry in entries])
    if all(isinstance(entry, str) for entry in present):
        return _from_text([entry.strip() if isinstance(entry, str) else "" for entry in entries])
    inferred: pd.Index[Any] = pd.Index(entries)
    if inferred.dtype.kind in "fium" or isinstance(inferred, pd.PeriodIndex | pd.MultiIndex):
        return inferred
    if any(map(is_stamp, present)):
        raise ValueError(f"the times are mixed with other labels, or are of several types; {_WAY_OUT}")
    return None


def _from_text(texts: list[str]) -> "pd.Index[Any] | None":
    import pandas as pd

    if all(map(_NUMBER.fullmatch, texts)):
        return pd.Index(pd.to_numeric(np.array(texts, object)))
    if all(map(_TIME_OF_DAY.fullmatch, texts)):
        return pd.to_timedelta([text if text.count(":") == 2 else f"{text}:00" for text in texts])
    if all(map(_DURATION.fullmatch, texts)):
        return pd.to_timedelta(texts)
    if 2 * sum(bool(_DATE.match(text)) for text in texts) <= len(texts):
        return None
    return _dates(texts)


def _dates(texts: list[str]) -> "pd.DatetimeIndex":
    """Text that could be read in two ways is refused."""
    import pandas as pd

    def read(**options: Any) -> "pd.DatetimeIndex":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas remarks on each format that it has to guess
            return pd.to_datetime(texts, errors="coerce", utc=True, **options)

    starts_with_year = all(re.match(r"\d{4}", text) for text in texts)
    attempts = [read(format="mixed")] if starts_with_year else [read(dayfirst=False), read(dayfirst=True)]
    readings = [dates for dates in attempts if not dates.hasnans]
    if not readings:
        unread = texts[int(attempts[0].isna().argmax())]
        raise ValueError(
            f"the time {unread!r} cannot be read; convert them with pd.to_datetime, or {_WAY_OUT}"
        )
    if not readings[0].equals(readings[-1]):
        raise ValueError(
            f"times such as {texts[-1]!r} may have the day or the month first; convert them with "
            f"pd.to_datetime, or {_WAY_OUT}"
        )
    return readings[0]
