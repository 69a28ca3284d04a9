"""Measured logs, as people save them."""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from io import BufferedIOBase, BufferedReader
from typing import Any

import numpy as np
import pandas as pd

from arrival_mhe.files.cells import CellError, Numbers, Times, is_value
from arrival_mhe.files.layout import Column, Layout, find_layout
from arrival_mhe.files.rows import Row, text_rows, workbook_rows
from arrival_mhe.filters.checks import one_of
from arrival_mhe.options import names_mistyped_options

MAX_BYTES_IN_MEMORY = 4e9
Source = str | os.PathLike[str] | BufferedIOBase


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


@names_mistyped_options
def read_log(
    source: Source,
    columns: Sequence[Column] | None = None,
    time: Column | None = None,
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
    """
    if not isinstance(source, BufferedIOBase) and os.path.getsize(source) > MAX_BYTES_IN_MEMORY:
        raise ValueError(
            f"{source} is over {MAX_BYTES_IN_MEMORY / 1e9:g} GB; `arrival-mhe estimate` streams any size"
        )
    form = LogFormat(decimal=decimal, dayfirst=dayfirst, missing=missing, encoding=encoding, sheet=sheet)
    columns = [columns] if isinstance(columns, str | int) else columns
    return pd.concat([frame for frame, _ in log_chunks(source, columns, time, form)], ignore_index=False)


def log_chunks(
    source: Source, columns: Sequence[Column] | None, time: Column | None, form: LogFormat
) -> Iterator[tuple[pd.DataFrame, list[int]]]:
    """The log piece by piece, each with its rows' numbers in the file."""
    names = [column for column in [time, *(columns or ())] if isinstance(column, str)]
    with ExitStack() as stack:
        stream = source if isinstance(source, BufferedIOBase) else stack.enter_context(open(source, "rb"))
        try:
            delimiter, batches = _open_rows(stream, form, names)
            first = next(batches, [])
            layout = find_layout(first, names, time)
            table = _Table(layout, first[layout.start :], columns, time, form, delimiter)
            for batch in itertools.chain([first[layout.start :]], batches):
                if rows := table.samples(batch):
                    yield table.frame(rows), [number for number, _ in rows]
            if not table.count:
                raise ValueError("there are no samples below the header")
        except ValueError as error:
            raise ValueError(f"{getattr(stream, 'name', 'the log')}: {error}") from None


def _open_rows(stream: Any, form: LogFormat, names: list[str]) -> tuple[str, Iterator[list[Row]]]:
    stream = stream if hasattr(stream, "peek") else BufferedReader(stream)
    if stream.peek(4).startswith(b"PK\x03\x04"):
        return "", workbook_rows(stream, form.sheet, names)
    if stream.peek(4).startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    return text_rows(stream, form.encoding, names)


class _Table:
    """Converts the data rows of one log."""

    def __init__(
        self, layout: Layout, first: list[Row], columns: Sequence[Column] | None, time: Column | None,
        form: LogFormat, delimiter: str,
    ) -> None:  # fmt: skip
        self._names, self._padded, self.count = layout.names, not delimiter, 0
        self._numbers = Numbers(form.decimal, delimiter, form.missing)
        self._times = Times(self._numbers, form.dayfirst)
        self._time = None if time is None else layout.position(time)
        self._positions = (
            [layout.position(column) for column in columns] if columns is not None else self._survey(first)
        )
        self._labels = [self._names[i] or i for i in self._positions]
        if columns is not None:  # a name as it was asked for, however the file spells it
            self._labels = [
                c if isinstance(c, str) else label for c, label in zip(columns, self._labels, strict=True)
            ]
        self._time_label = (
            time if isinstance(time, str) else None if self._time is None else self._names[self._time]
        )
        self._empty: list[Row] = []
        filled = [any(map(str.strip, cells)) for _, cells in first[:40]]
        self._double_spaced = sum(filled) > 3 and not any(map(all, itertools.pairwise(filled)))

    def _survey(self, rows: list[Row]) -> list[int]:
        """The columns worth reading: not the time, not text, and not made by a trailing separator."""
        positions = []
        for i, name in enumerate(self._names):
            cells = [cells[i].strip() for _, cells in rows[:1000] if i < len(cells) and cells[i].strip()]
            values = [cell for cell in cells if is_value(cell)]
            if values and Times.spells_time(values[0]):
                self._time = i if self._time is None else self._time
            elif i != self._time and (values or (name and all(map(self._numbers.is_missing, cells)))):
                positions.append(i)
        return positions

    def samples(self, batch: list[Row]) -> list[Row]:
        """The rows that are samples. Without times, dropping an empty one would close a gap."""
        rows, width = [], len(self._names)
        for number, cells in batch:
            if not any(map(str.strip, cells)):
                if self._time is None and (cells or width == 1 or self._padded) and not self._double_spaced:
                    self._empty.append((number, [""] * width))
                continue
            if (
                cells[0].startswith("#")
                and not self._numbers.is_missing(cells[0])
                and "!" not in cells[0][-1:]
            ):
                continue
            if len(cells) != width:
                cells = self._fitted(number, cells)
            if self._empty:
                warnings.warn(
                    f"row {self._empty[0][0]} is empty and counts as a sample not measured", stacklevel=2
                )
                rows += self._empty
                self._empty = []
            rows.append((number, cells))
        return rows

    def _fitted(self, number: int, cells: list[str]) -> list[str]:
        width, needed = len(self._names), max([*self._positions, self._time or 0]) + 1
        if any(map(str.strip, cells[width:])) or (len(cells) < needed and not self._padded):
            raise ValueError(
                f"row {number} has {len(cells)} cells where {width} are expected: {cells[:8]}. "
                "Look for a cut-off line, or decimal commas in a comma-separated file"
            )
        return cells + [""] * (width - len(cells))

    def frame(self, rows: list[Row]) -> pd.DataFrame:
        used = self._positions if self._time is None else [*self._positions, self._time]
        texts = {i: [cells[i] for _, cells in rows] for i in used}
        self._numbers.settle_decimal(list(texts.values()))
        index: Any = pd.RangeIndex(self.count, self.count + len(rows))
        values = np.empty((len(rows), len(self._positions)))
        for j, i in enumerate(used):
            try:
                if j < len(self._positions):
                    values[:, j] = self._numbers.read(texts[i])
                else:
                    index = self._times.read(texts[i]).rename(self._time_label or "time")
            except CellError as error:
                where = f"row {rows[error.position][0]}, column {self._names[i] or i!r}"
                raise ValueError(f"{where}: {texts[i][error.position]!r:.60} {error}") from None
        self.count += len(rows)
        return pd.DataFrame(values, index, self._labels)
