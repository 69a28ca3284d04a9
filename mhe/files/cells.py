"""From a log's cells to numbers and times. What could be read in two ways is refused."""

import contextlib
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from arrival_mhe.base.arrays import Array

MISSING = frozenset(
    [
        "",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        ".",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "-nan",
        "<na>",
        "nat",
        "null",
        "none",
    ]
) | {"nil", "missing", "#n/a", "#na", "#nv", "\\n"}
# As spreadsheets export them in English, German, French, Spanish, Italian, Portuguese and Dutch.
_TRUE = ["true", "wahr", "vrai", "verdadero", "vero", "verdadeiro", "waar"]
_FALSE = ["false", "falsch", "faux", "falso", "onwaar"]
_FLAGS = dict.fromkeys(_TRUE, "1") | dict.fromkeys(_FALSE, "0")
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\u00a0\u202f]*\d|\d\.?|[.,]\d+)([eE][-+]?\d+)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\b"
_STAMP = re.compile(
    r"((mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(\d{{1,4}}[-/.: ](\d\d?|{_MONTH})|\d{{8}}T\d|{_MONTH}\.? +\d+\b|\d+ days?,? \d)[\w\s:/.+-]*(,\d+|, [\w :]+)*",
    re.IGNORECASE,
)
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}|\d{4}\.\d\d\.\d\d")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$")
_NEGATIVE_DURATION = re.compile(r"-\d+:\d\d:\d\d([.,]\d+)?")
_DAY = 86_400.0  # seconds
_LONGEST_OVER_MIDNIGHT = 3_600.0  # seconds. A longer interval may as well be a row out of order.
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?(\.\d+)?\s*([AaPp][Mm])?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}'’ \u00a0\u202f]\d{{3}})+") for mark in ",."}
_OTHER = {",": ".", ".": ","}


class CellError(ValueError):
    """A cell that cannot be read, by its position in the column."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


class Exact(str):
    """A workbook's number. Its point is a decimal point, whatever the text cells around it use."""


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a time."""
    cell = cell.strip()
    return bool(
        _NUMBER.fullmatch(cell)
        or _NEGATIVE_DURATION.fullmatch(cell)
        or (_STAMP.fullmatch(cell) and re.search(r"[-/:]|\.\d+\.|\dT\d|[A-Za-z]{3}", cell))
    )


def is_flag(cell: str) -> bool:
    """Whether it is TRUE or FALSE."""
    return cell.strip().lower() in _FLAGS


def flags_as_numbers(cells: Sequence[str]) -> list[str]:
    """The row with 1 and 0 for TRUE and FALSE, unless it has other text: a column may be named "true"."""
    if any(map(is_flag, cells)) and all(
        is_flag(cell) or is_value(cell) or is_missing(cell) for cell in cells
    ):
        return [_FLAGS.get(cell.strip().lower(), cell) for cell in cells]
    return list(cells)


class Numbers:
    """Reads the numbers of one file, which has one decimal mark throughout."""

    def __init__(self, decimal: str | None, delimiter: str, missing: Sequence[Any]) -> None:
        self._decimal, self._delimiter = decimal, delimiter
        self._marks = MISSING | {mark.strip().lower() for mark in missing if isinstance(mark, str)}
        # "-999" in quotes is the same mark as -999, however the file spells that number.
        self._sentinels = [
            float(mark)
            for mark in missing
            if not isinstance(mark, str) or re.fullmatch(r"[-+]?\d+(\.\d+)?", mark)
        ]

    def is_missing(self, cell: str) -> bool:
        return cell.strip().lower() in self._marks

    def settle_decimal(self, columns: Sequence[Sequence[str]]) -> None:
        """Take the decimal mark from the cells that allow only one reading."""
        if self._decimal is not None:
            return
        votes = {".": 0, ",": 0}
        for column in columns:
            marked = [cell.strip() for cell in column if ("." in cell or "," in cell) and type(cell) is str]
            for cell in marked[:200]:
                mark = max(".,", key=cell.rfind)
                if _NUMBER.fullmatch(cell) and not (
                    _GROUPED[mark].fullmatch(cell) or _DOTTED_DATE.fullmatch(cell)
                ):
                    votes[mark] += 1
        if any(votes.values()):
            self._decimal = max(votes, key=votes.__getitem__)

    def read(self, cells: Sequence[str]) -> Array:
        values, decimal = None, self._decimal or self._likely_decimal(cells)
        if decimal == "." and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                values = np.array(cells, dtype=float)
        if values is None:
            values = np.array([self._number(i, cell, decimal) for i, cell in enumerate(cells)])
        for i in np.flatnonzero(np.isinf(values)).tolist():
            if not self.is_missing(cells[i]):
                raise CellError(i, "is infinite; correct it, empty it, or list it under missing")
            values[i] = np.nan
        values[np.isin(values, self._sentinels)] = np.nan
        return values

    def _likely_decimal(self, cells: Sequence[str]) -> str:
        """For a column like 1,120: the mark may as well group thousands."""
        texts = [(i, cell.strip()) for i, cell in enumerate(cells) if type(cell) is str]
        numbers = [(i, cell) for i, cell in texts if _NUMBER.fullmatch(cell)]
        for mark in ",.":
            marked = [(i, cell) for i, cell in numbers if mark in cell]
            # A writer that drops the decimals of 963.000 would not keep the last zero of 1.120.
            grouping = len(marked) < len(numbers) and any(cell.endswith("0") for _, cell in marked)
            if marked and (self._delimiter != ";" if mark == "," and not grouping else grouping):
                if mark == "." and self._delimiter == ",":
                    break
                raise CellError(
                    marked[0][0], f"may use {mark!r} for decimals or thousands; set decimal to '.' or ','"
                )
            if marked:
                return mark
        return "."

    def _number(self, position: int, cell: str, decimal: str) -> float:
        if isinstance(cell, Exact):
            return float(cell)
        cell = cell.strip()
        if cell.lower() in self._marks:
            return np.nan
        if is_flag(cell):
            return float(_FLAGS[cell.lower()])
        whole, mark, fraction = cell.replace("−", "-").partition(decimal)
        if _GROUPED[_OTHER[decimal]].fullmatch(whole):
            whole = re.sub(r"[^-+\d]", "", whole)
        if "_" not in cell and _OTHER[decimal] not in whole + fraction:
            with contextlib.suppress(ValueError):
                return float(whole + (mark and ".") + fraction)
        hint = f" with the decimal mark {decimal!r}" if _NUMBER.fullmatch(cell) else ""
        raise CellError(position, f"is not a number{hint}; correct it, empty it, or list it under missing")


class Times:
    """Reads one file's time column: numbers, times of day, or timestamps in one format."""

    def __init__(self, numbers: Numbers, dayfirst: bool | None) -> None:
        self._numbers, self._dayfirst = numbers, dayfirst
        self._first: str | None = None
        self._formats: list[str] = []
        self._origin: pd.Timestamp | None = None  # the first time, as it was reported
        self._last_clock = np.nan  # the latest time of day, in seconds
        self._midnights = 0  # that the times of day have passed

    @staticmethod
    def spells_time(cell: str) -> bool:
        """As opposed to being a plain number."""
        return (is_value(cell) and not _NUMBER.fullmatch(cell)) or bool(_DOTTED_DATE.fullmatch(cell))

    def read(self, cells: Sequence[str]) -> "pd.Index[Any]":
        for i, cell in enumerate(cells):
            if self._numbers.is_missing(cell):
                raise CellError(i, "is no time; every row needs one")
        self._first = self._first or cells[0].strip()
        if not is_value(self._first):
            raise CellError(0, "is neither a number nor a time such as 2024-01-31 12:00:00; correct it")
        if not self.spells_time(self._first):
            values = self._numbers.read(cells)
            for i in np.flatnonzero(np.isnan(values)).tolist():
                raise CellError(i, "is no time; every row needs one")
            if 2**53 <= np.abs(values).max() < 2**63 and all(cell.strip().isdecimal() for cell in cells):
                return pd.Index([int(cell) for cell in cells])  # nanoseconds, which a float would round
            whole = (values == values.round()).all() and np.abs(values).max() < 2**53
            return pd.Index(values.astype(np.int64) if whole else values)
        cells = [re.sub(r"(:\d\d),(\d)", r"\1.\2", cell.strip()) for cell in cells]
        if _CLOCK.fullmatch(re.sub(r",(?=\d)", ".", self._first).removeprefix("-")):
            return self._clocks(cells)
        return self._stamps(cells)

    def _clocks(self, cells: list[str]) -> "pd.Index[Any]":
        """Durations, or times of day. Those go on into the next day when they pass midnight."""
        seconds = np.array([_seconds(i, cell) for i, cell in enumerate(cells)])
        before = np.append(self._last_clock, seconds[:-1])
        over_midnight = seconds + _DAY - before
        wraps = (over_midnight >= 0.0) & (over_midnight <= _LONGEST_OVER_MIDNIGHT) & (before <= _DAY)
        midnights = self._midnights + np.cumsum(wraps)
        self._last_clock = seconds[-1]
        self._midnights = midnights[-1]
        return pd.TimedeltaIndex(pd.to_timedelta(seconds + _DAY * midnights, unit="s"))

    def _stamps(self, cells: list[str]) -> "pd.Index[Any]":
        cells = [self._first or "", *cells]  # so that intervals can be compared from batch to batch
        self._formats = self._formats or self._candidate_formats(cells[1])
        cells[0] = re.sub(r"(:\d\d),(\d)", r"\1.\2", cells[0])
        zoned = bool(_ZONE.search(cells[0]))
        for i, cell in enumerate(cells[1:]):
            if bool(_ZONE.search(cell)) != zoned and is_value(cell):
                raise CellError(
                    i, "differs from the first row in having a time zone; give one in all or none"
                )
        readings = {spelling: _parse(cells, spelling, zoned) for spelling in self._formats}
        self._formats = [spelling for spelling, times in readings.items() if not times.hasnans]
        if not self._formats:
            furthest = max((int(times.isna().argmax()) for times in readings.values()), default=1)
            raise CellError(
                max(furthest - 1, 0), "is not a time like the first row's; write it as 2024-01-31 12:00:00"
            )
        first, last = readings[self._formats[0]], readings[self._formats[-1]]
        for i in np.flatnonzero(first - first[0] != last - last[0]).tolist():
            raise CellError(i - 1, "may have the day or the month first; set dayfirst to true or false")
        if (spelling := self._formats[0])[6:8] == "%y" and spelling.startswith(("%d", "%m")):
            mark = spelling[2]
            other = _parse(cells, f"%y{mark}%m{mark}%d{spelling[8:]}", zoned)
            if not other.hasnans and other.max() - other.min() < first.max() - first.min():
                raise CellError(0, "may have the year first or last; write the year with four digits")
        if self._origin not in (None, first[0]):
            raise CellError(0, "shows that earlier rows were misread as month first; set dayfirst to true")
        if first[0] != last[0] and self._origin is None:
            warnings.warn(
                f"{cells[0]!r} was read with the month first; set dayfirst to be sure", stacklevel=2
            )
        self._origin = first[0]
        return first[1:]

    def _candidate_formats(self, cell: str) -> list[str]:
        if re.match(r"\d{4}-\d\d", cell) and not cell.upper().endswith(("M", "UTC", "GMT")):
            return ["ISO8601"]
        orders = [False, True] if self._dayfirst is None else [self._dayfirst]
        if re.match(r"\d{4}", cell) or (self._dayfirst is None and re.match(r"\d\d?\.", cell)):
            orders = [not re.match(r"\d{4}", cell)]
        # pandas finds no format unless the hour is the same on both clocks.
        cell = re.sub(r"\d\d?(:\d\d[:.\d]*\s*)[AaPp][Mm]", r"09\1AM", cell)
        short_year = re.match(r"(\d\d?[-/.]\w{1,3}[-/.])(\d\d\b.*)", cell)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            guesses = [
                guess_datetime_format("20".join(short_year.groups()) if short_year else cell, d)
                for d in orders
            ]
        return list(dict.fromkeys(g.replace("%Y", "%y") if short_year else g for g in guesses if g))


def _parse(cells: list[str], spelling: str, zoned: bool) -> pd.DatetimeIndex:
    """Writers drop a zero fraction, zero seconds or the time at midnight, so those forms count too."""
    times = pd.Series(pd.NaT, range(len(cells)), "datetime64[us, UTC]")
    full = spelling.replace(".%f", "").replace(":%S", "").replace("%M", "%M:%S.%f")
    shorter = [full.replace(".%f", ""), full.replace(":%S.%f", ""), re.split(r"[ T]%[HI]", full)[0]]
    for form in dict.fromkeys([spelling, full, *shorter]):
        if times.hasnans:
            times = times.fillna(
                pd.Series(pd.to_datetime(cells, format=form, errors="coerce", utc=True).as_unit("us"))
            )
    return pd.DatetimeIndex(times if zoned else times.dt.tz_localize(None))


def joined_stamp(date: str, clock: str) -> str:
    """One timestamp from a date and a time of day. A workbook's dates carry the time 00:00:00."""
    date = date.strip().removesuffix(" 00:00:00")
    clock = clock.strip()
    if clock.startswith("24:") and re.fullmatch(r"\d{4}-\d\d-\d\d", date):  # as when 23:59:59.9999 is rounded
        with contextlib.suppress(ValueError):
            return str(pd.Timestamp(date) + pd.Timedelta(clock))
    return f"{date} {clock}" if clock else ""


def _seconds(position: int, cell: str) -> float:
    if _NEGATIVE_DURATION.fullmatch(cell):
        return -_seconds(position, cell[1:])
    if not (clock := _CLOCK.fullmatch(cell)):
        raise CellError(position, "is not a time of day like the first row's")
    days, first, second, third, fraction, half = clock.groups("")
    if int(second) > 59 or int(third or 0) > 60 or (half and int(first) > 12):
        raise CellError(position, "is not a time that a clock shows; correct it")
    if fraction and not third:
        return 60.0 * int(first) + float(second + fraction)
    hours = int(first) % 12 + 12 * (half.lower() == "pm") if half else int(first)
    hours += 24 * int(days or 0)
    return 3600.0 * hours + 60.0 * int(second) + float((third or "0") + fraction)
