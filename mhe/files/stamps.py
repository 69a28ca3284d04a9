"""From a log's time column to an index. What could be read in two ways is refused."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from arrival_mhe.files.cells import NEGATIVE_DURATION, CellError, Numbers, is_value, spells_time

TimeIndex: TypeAlias = "pd.Index[Any]"  # of numbers, durations or timestamps

_DAY = 86_400.0  # seconds
_LONGEST_OVER_MIDNIGHT = 3_600.0  # seconds. A longer interval may as well be a row out of order.
_EXACT_IN_FLOAT = 2**53  # whole numbers below this
_EXACT_IN_INT = 2**63

_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")  # 12:00Z, 12:00:00.5 +01:00
_CLOCK = re.compile(  # 9:30 PM, 2 days, 03:04:05.6
    r"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?"
    r"(?P<fraction>\.\d+)?\s*(?P<half>[AaPp][Mm])?"
)
_COMMA_IN_SECONDS = re.compile(r"(:\d\d),(\d)")  # 12:00:00,5
_ISO_START = re.compile(r"\d{4}-\d\d")  # 2024-01
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_YEAR_FIRST = re.compile(r"\d{4}")
_DOTTED_START = re.compile(r"\d\d?\.")  # 31.01.2024, which has the day first
_TWELVE_HOURS = re.compile(r"\d\d?(:\d\d[:.\d]*\s*)[AaPp][Mm]")  # 1:30 PM
_SHORT_YEAR = re.compile(r"(\d\d?[-/.]\w{1,3}[-/.])(\d\d\b.*)")  # 31-Jan-24, split before the year


class Times:
    """Reads one file's time column: numbers, times of day, or timestamps in one format."""

    def __init__(self, numbers: Numbers, dayfirst: bool | None) -> None:
        self._numbers = numbers
        self._dayfirst = dayfirst
        self._first = ""  # the file's first cell
        self._formats: list[str] = []  # those that fit all cells so far
        self._origin: pd.Timestamp | None = None  # the first time, as it was reported
        self._last_clock = -np.inf  # the latest time of day, in seconds
        self._midnights = 0  # that the times of day have passed

    def read(self, cells: Sequence[str]) -> TimeIndex:
        for i, cell in enumerate(cells):
            if self._numbers.is_missing(cell):
                raise CellError(i, "is no time; every row needs one")
        self._first = self._first or cells[0].strip()
        if not is_value(self._first):
            raise CellError(0, "is neither a number nor a time such as 2024-01-31 12:00:00; correct it")
        if not spells_time(self._first):
            return self._plain_numbers(cells)
        cells = [_with_decimal_point(cell.strip()) for cell in cells]
        first_unsigned = re.sub(r",(?=\d)", ".", self._first).removeprefix("-")
        return self._clocks(cells) if _CLOCK.fullmatch(first_unsigned) else self._stamps(cells)

    def _plain_numbers(self, cells: Sequence[str]) -> TimeIndex:
        values = self._numbers.read(cells)
        absent = np.isnan(values)
        if absent.any():
            raise CellError(int(absent.argmax()), "is no time; every row needs one")
        largest = np.abs(values).max()
        if _EXACT_IN_FLOAT <= largest < _EXACT_IN_INT and all(cell.strip().isdecimal() for cell in cells):
            return pd.Index([int(cell) for cell in cells])  # nanoseconds, which a float would round
        whole = (values == values.round()).all() and largest < _EXACT_IN_FLOAT
        return pd.Index(values.astype(np.int64) if whole else values)

    def _clocks(self, cells: list[str]) -> TimeIndex:
        """Durations, or times of day. Those go on into the next day when they pass midnight."""
        seconds = np.array([_seconds(i, cell) for i, cell in enumerate(cells)])
        before = np.append(self._last_clock, seconds[:-1])
        over_midnight = seconds + _DAY - before
        wraps = (over_midnight >= 0.0) & (over_midnight <= _LONGEST_OVER_MIDNIGHT) & (before <= _DAY)
        midnights = self._midnights + np.cumsum(wraps)
        self._last_clock = seconds[-1]
        self._midnights = midnights[-1]
        return pd.TimedeltaIndex(pd.to_timedelta(seconds + _DAY * midnights, unit="s"))

    def _stamps(self, cells: list[str]) -> TimeIndex:
        self._formats = self._formats or self._candidate_formats(cells[0])
        start = _with_decimal_point(self._first)
        zoned = bool(_ZONE.search(start))
        for i, cell in enumerate(cells):
            if bool(_ZONE.search(cell)) != zoned and is_value(cell):
                raise CellError(
                    i, "differs from the first row in having a time zone; give one in all or none"
                )

        # The file's first cell leads each batch, so that intervals can be compared from batch to batch.
        led = [start, *cells]
        readings = self._fitting_readings(led, zoned)
        times, rival = readings[0], readings[-1]
        differs = times - times[0] != rival - rival[0]
        if differs.any():
            position = int(differs.argmax()) - 1
            raise CellError(position, "may have the day or the month first; set dayfirst to true or false")
        if _may_have_year_first(led, self._formats[0], times, zoned):
            raise CellError(0, "may have the year first or last; write the year with four digits")
        if self._origin not in (None, times[0]):
            raise CellError(0, "shows that earlier rows were misread as month first; set dayfirst to true")
        if times[0] != rival[0] and self._origin is None:
            warnings.warn(f"{start!r} was read with the month first; set dayfirst to be sure", stacklevel=2)
        self._origin = times[0]
        return times[1:]

    def _fitting_readings(self, led: list[str], zoned: bool) -> list[pd.DatetimeIndex]:
        """The cells in each format that reads them all. The other formats are given up."""
        readings = {spelling: _parse(led, spelling, zoned) for spelling in self._formats}
        self._formats = [spelling for spelling, times in readings.items() if not times.hasnans]
        if not self._formats:
            furthest = max((int(times.isna().argmax()) for times in readings.values()), default=1)
            position = max(furthest - 1, 0)
            raise CellError(position, "is not a time like the first row's; write it as 2024-01-31 12:00:00")
        return [readings[spelling] for spelling in self._formats]

    def _candidate_formats(self, cell: str) -> list[str]:
        if _ISO_START.match(cell) and not cell.upper().endswith(("M", "UTC", "GMT")):
            return ["ISO8601"]
        orders = self._day_orders(cell)
        # pandas finds no format unless the hour is the same on both clocks, and the year has four digits.
        cell = _TWELVE_HOURS.sub(r"09\1AM", cell)
        short_year = _SHORT_YEAR.match(cell)
        if short_year:
            cell = "20".join(short_year.groups())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            guesses = [guess_datetime_format(cell, dayfirst) for dayfirst in orders]
        formats = [guess for guess in guesses if guess]
        if short_year:
            formats = [spelling.replace("%Y", "%y") for spelling in formats]
        return list(dict.fromkeys(formats))

    def _day_orders(self, cell: str) -> list[bool]:
        """The values that `dayfirst` may have."""
        if _YEAR_FIRST.match(cell):
            return [False]
        if self._dayfirst is not None:
            return [self._dayfirst]
        return [True] if _DOTTED_START.match(cell) else [False, True]


def _with_decimal_point(cell: str) -> str:
    return _COMMA_IN_SECONDS.sub(r"\1.\2", cell)


def _may_have_year_first(cells: list[str], spelling: str, times: pd.DatetimeIndex, zoned: bool) -> bool:
    """Whether dates like 24/01/31 would lie closer together that way."""
    date = re.match(r"%[dm](?P<mark>.)...%y(?P<rest>.*)", spelling)  # such as %d/%m/%y %H:%M
    if not date:
        return False
    other = _parse(cells, date["mark"].join(["%y", "%m", "%d"]) + date["rest"], zoned)
    return not other.hasnans and other.max() - other.min() < times.max() - times.min()


def _parse(cells: list[str], spelling: str, zoned: bool) -> pd.DatetimeIndex:
    """Writers drop a zero fraction, zero seconds or the time at midnight, so those forms count too."""
    times = pd.Series(pd.NaT, range(len(cells)), "datetime64[us, UTC]")
    full = spelling.replace(".%f", "").replace(":%S", "").replace("%M", "%M:%S.%f")
    shorter = [full.replace(".%f", ""), full.replace(":%S.%f", ""), re.split(r"[ T]%[HI]", full)[0]]
    for form in dict.fromkeys([spelling, full, *shorter]):
        if times.hasnans:
            parsed = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
            times = times.fillna(pd.Series(parsed.as_unit("us")))
    return pd.DatetimeIndex(times if zoned else times.dt.tz_localize(None))


def joined_stamp(date: str, clock: str) -> str:
    """One timestamp from a date and a time of day. A workbook's dates carry the time 00:00:00."""
    date = date.strip().removesuffix(" 00:00:00")
    clock = clock.strip()
    if clock.startswith("24:") and _ISO_DATE.fullmatch(date):  # as when 23:59:59.9999 is rounded
        with contextlib.suppress(ValueError):
            return str(pd.Timestamp(date) + pd.Timedelta(clock))
    return f"{date} {clock}" if clock else ""


def _seconds(position: int, cell: str) -> float:
    if NEGATIVE_DURATION.fullmatch(cell):
        return -_seconds(position, cell[1:])
    match = _CLOCK.fullmatch(cell)
    if not match:
        raise CellError(position, "is not a time of day like the first row's")
    clock = match.groupdict("")
    hours = int(clock["hours"])
    minutes = int(clock["minutes"])
    seconds = clock["seconds"] or "0"
    if minutes > 59 or int(seconds) > 60 or (clock["half"] and hours > 12):  # 60 is a leap second
        raise CellError(position, "is not a time that a clock shows; correct it")
    if clock["fraction"] and not clock["seconds"]:  # 12:34.5 is minutes and seconds
        return 60.0 * hours + float(clock["minutes"] + clock["fraction"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"].lower() == "pm" else 0)
    hours += 24 * int(clock["days"] or 0)
    return 3600.0 * hours + 60.0 * minutes + float(seconds + clock["fraction"])
