"""Measured logs, as people save them."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from io import BufferedIOBase, BufferedReader
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.files.cells import CellError, Numbers, flags_as_numbers, is_value, spells_time
from arrival_mhe.files.layout import Column, Layout, find_layout
from arrival_mhe.files.rows import Row, text_rows
from arrival_mhe.files.stamps import TimeIndex, Times, joined_stamp
from arrival_mhe.files.workbook import workbook_rows

MAX_BYTES_IN_MEMORY = 4e9
Source = str | os.PathLike[str] | BufferedIOBase
TimeColumn = Column | Sequence[Column] | None  # two columns are the date and the time of day
_XLSX_START = b"PK\x03\x04"  # that of any zip archive
_XLS_START = b"\xd0\xcf\x11\xe0"
_SURVEYED = 1000  # rows that show what a column holds
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")  # such as #DIV/0!, or ##### in a narrow column


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """What need be said only when a log could be read in two ways."""

    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Sequence[str | float] = ()
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of(self.decimal, ".,", "decimal")
        if not isinstance(self.dayfirst, bool | None):
            raise ValueError(f"dayfirst must be true or false; got {self.dayfirst!r}")
        if not isinstance(self.missing, list | tuple):
            object.__setattr__(self, "missing", [self.missing])
        if not all(isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in self.missing):
            raise ValueError(
                f"missing must list texts or numbers, such as ['ERR', -999]; got {self.missing!r}"
            )
        if not isinstance(self.encoding, str | None):
            raise ValueError(f"encoding must be a name such as 'cp1252'; got {self.encoding!r}")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise ValueError(f"sheet must be a name, or a position from 0; got {self.sheet!r}")


@names_mistyped_options
def read_log(
    source: Source,
    columns: Sequence[Column] | None = None,
    time: TimeColumn = None,
    *,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Sequence[str | float] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """A CSV, TSV or xlsx log as a DataFrame of floats, with NaN where nothing was measured.

    `columns` and `time` are names or positions from 0. The time becomes the index. Without `columns`,
    all columns that hold numbers are read, and a first column of timestamps is the time.
    Where the date and the time of day have a column each, `time` lists both.
    """
    if not isinstance(source, str | os.PathLike | BufferedIOBase):
        raise TypeError(f"source must be a path, or a file opened with 'rb'; got {type(source).__name__}")
    if not isinstance(source, BufferedIOBase) and os.path.getsize(source) > MAX_BYTES_IN_MEMORY:
        raise ValueError(
            f"{source} is over {MAX_BYTES_IN_MEMORY / 1e9:g} GB; `arrival-mhe estimate` streams any size"
        )
    form = LogFormat(decimal=decimal, dayfirst=dayfirst, missing=missing, encoding=encoding, sheet=sheet)
    if columns is not None:
        columns = np.atleast_1d(np.array(columns, dtype=object)).tolist()
    return pd.concat([frame for frame, _ in log_chunks(source, columns, time, form)], ignore_index=False)


def time_columns(time: TimeColumn) -> list[Column]:
    if time is None:
        return []
    if not isinstance(time, list | tuple):
        return [cast(Column, time)]  # if it is none, the layout refuses it
    if len(time) not in (1, 2):
        raise ValueError(f"time must be one column, or two for the date and the time of day; got {time!r}")
    return list(time)


def log_chunks(
    source: Source, columns: Sequence[Column] | None, time: TimeColumn, form: LogFormat
) -> Iterator[tuple[pd.DataFrame, list[int]]]:
    """The log piece by piece, each with its rows' numbers in the file."""
    parts = time_columns(time)
    names = [column for column in [*parts, *(columns or ())] if isinstance(column, str)]
    with ExitStack() as stack:
        stream = source if isinstance(source, BufferedIOBase) else stack.enter_context(open(source, "rb"))
        try:
            delimiter, batches = _open_rows(stream, form, names)
            first = next(batches, [])
            numbers = Numbers(form.decimal, delimiter, form.missing)
            layout = find_layout(first, names, parts[0] if parts else None, numbers.is_missing)
            first = first[layout.start :]
            table = _Table(layout, parts, numbers, form.dayfirst, delimiter)
            table.choose_columns(columns, first)
            for batch in itertools.chain([first], batches):
                if rows := table.samples(batch):
                    yield table.frame(rows), [row.number for row in rows]
            if not table.count:
                raise ValueError("there are no samples below the header")
        except ValueError as error:
            raise ValueError(f"{getattr(stream, 'name', 'the log')}: {error}") from None


def _open_rows(stream: Any, form: LogFormat, names: list[str]) -> tuple[str, Iterator[list[Row]]]:
    """The delimiter, which is empty for a workbook, and batches of rows."""
    if stream.seekable():  # a wrapper would close the caller's file when it is collected
        position = stream.tell()
        start = stream.read(4)
        stream.seek(position)
    else:
        stream = stream if hasattr(stream, "peek") else BufferedReader(stream)
        start = stream.peek(4)
    if start.startswith(_XLSX_START):
        return "", workbook_rows(stream, form.sheet, names)
    if start.startswith(_XLS_START):
        raise ValueError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    return text_rows(stream, form.encoding, names)


class _Table:
    """Converts the data rows of one log."""

    def __init__(
        self, layout: Layout, time: list[Column], numbers: Numbers, dayfirst: bool | None, delimiter: str
    ) -> None:
        self.count = 0  # of the samples so far
        self._layout = layout
        self._names = layout.names
        self._padded = not delimiter  # a workbook leaves out the empty cells that end a row
        self._spaced = delimiter == " "
        self._numbers = numbers
        self._times = Times(numbers, dayfirst)
        self._asked_time = time
        self._time = [layout.position(column) for column in time]
        self._positions: list[int] = []  # of the columns of numbers
        self._labels: list[Column] = []
        self._empty: list[int] = []  # rows that are samples only if more data follow
        self._warned = False

    def choose_columns(self, asked: Sequence[Column] | None, first: list[Row]) -> None:
        """Those that were asked for, or else those that have numbers in the first rows."""
        columns = self._survey(first) if asked is None else asked
        self._positions = [self._layout.position(column) for column in columns]
        self._labels = [self._label(column) for column in columns]

    def _label(self, column: Column) -> Column:
        """A name stays as it was asked for, however the file spells it."""
        if isinstance(column, str):
            return column
        return self._names[column] or column

    def _time_label(self) -> str:
        if self._asked_time and isinstance(self._asked_time[-1], str):
            return self._asked_time[-1] or "time"
        return self._names[self._time[-1]] or "time"

    def _survey(self, rows: list[Row]) -> list[int]:
        """The columns worth reading: not the time, not text, and not made by a trailing separator."""
        positions = []
        for i, name in enumerate(self._names):
            cells = [row.cells[i].strip() for row in rows[:_SURVEYED] if i < len(row.cells)]
            cells = [cell for cell in cells if cell]
            values = [cell for cell in self._readings(cells) if is_value(cell)]
            if 2 * sum(map(spells_time, values)) > len(values):
                self._time = self._time or [i]
            elif i not in self._time and (values or (name and all(map(self._numbers.is_missing, cells)))):
                positions.append(i)
        return positions

    def _readings(self, cells: list[str]) -> list[str]:
        """A column's cells without the marks for a missing value that would hide its TRUE and FALSE."""
        return flags_as_numbers(
            [cell for cell in cells if is_value(cell) or not self._numbers.is_missing(cell)]
        )

    def samples(self, batch: list[Row]) -> list[Row]:
        """The rows that are samples. Without times, dropping an empty one would close a gap."""
        rows = []
        width = len(self._names)
        for number, cells in batch:
            if not any(map(str.strip, cells)):
                if not self._time and (len(cells) > 1 or width == 1 or self._padded):
                    self._empty.append(number)
                continue
            if cells[0].startswith("#") and self._is_comment(cells):
                continue
            if len(cells) != width:
                cells = self._fitted(number, cells)
            if self._empty:
                if not self._warned:
                    message = f"row {self._empty[0]} is empty; such rows count as samples not measured"
                    warnings.warn(message, stacklevel=2)
                rows += [Row(empty, [""] * width) for empty in self._empty]
                self._empty = []
                self._warned = True
            rows.append(Row(number, cells))
        return rows

    def _is_comment(self, cells: list[str]) -> bool:
        """As opposed to a sample that starts with #NAME?, ##### or a label such as #12."""
        if self._numbers.is_missing(cells[0]) or _SPREADSHEET_ERROR.fullmatch(cells[0].strip()):
            return len(cells) < len(self._names)
        labelled = 0 not in (*self._positions, *self._time) and not cells[0].startswith("# ")
        return not (labelled and any(map(is_value, cells[1:])))

    def _fitted(self, number: int, cells: list[str]) -> list[str]:
        width = len(self._names)
        needed = max([0, *self._positions, *self._time]) + 1
        if self._spaced:  # nothing shows which cell is the absent one
            needed = width
        if any(map(str.strip, cells[width:])) or (len(cells) < needed and not self._padded):
            raise ValueError(
                f"row {number} has {len(cells)} cells where {width} are expected: {cells[:8]}. "
                "Look for a cut-off line, or decimal commas in a comma-separated file"
            )
        return cells + [""] * (width - len(cells))

    def frame(self, rows: list[Row]) -> pd.DataFrame:
        columns = [[row.cells[i] for row in rows] for i in self._positions]
        times = self._time_cells(rows)
        self._numbers.settle_decimal([*columns, times])
        values = np.empty((len(rows), len(columns)))
        for j, (position, cells) in enumerate(zip(self._positions, columns, strict=True)):
            with self._locating(rows, position, cells):
                values[:, j] = self._numbers.read(cells)
        index: TimeIndex = pd.RangeIndex(self.count, self.count + len(rows))
        if self._time:
            with self._locating(rows, self._time[-1], times):
                index = self._times.read(times).rename(self._time_label())
        self.count += len(rows)
        return pd.DataFrame(values, index, self._labels)

    def _time_cells(self, rows: list[Row]) -> list[str]:
        match self._time:
            case [date, clock]:
                return [joined_stamp(row.cells[date], row.cells[clock]) for row in rows]
            case [time]:
                return [row.cells[time] for row in rows]
        return []

    @contextmanager
    def _locating(self, rows: list[Row], position: int, cells: list[str]) -> Iterator[None]:
        """Say where in the file a cell of this column cannot be read."""
        try:
            yield
        except CellError as error:
            where = f"row {rows[error.position].number}, column {self._names[position] or position!r}"
            raise ValueError(f"{where}: {cells[error.position]!r:.60} {error}") from None
