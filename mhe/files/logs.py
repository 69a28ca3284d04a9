"""Measured logs, as people save them."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from io import BufferedIOBase, BufferedReader
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.files.cells import Numbers
from arrival_mhe.files.layout import Column, Sought, find_layout
from arrival_mhe.files.rows import Batch, Lines, text_rows
from arrival_mhe.files.table import Chunk, Table
from arrival_mhe.files.workbook import workbook_rows

MAX_BYTES_IN_MEMORY = 4e9
Source = str | os.PathLike[str] | BufferedIOBase
TimeColumn = Column | Sequence[Column] | None  # two columns are the date and the time of day
_XLSX_START = b"PK\x03\x04"  # that of any zip archive
_XLS_START = b"\xd0\xcf\x11\xe0"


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
    frames = [chunk.frame for chunk in log_chunks(source, columns, time, form)]
    kept = frames[-1].columns  # a column that starts empty may turn out to hold text
    if len(kept) < len(frames[0].columns):
        frames = [frame.loc[:, frame.columns.isin(kept)] for frame in frames]
    return pd.concat(frames)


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
) -> Iterator[Chunk]:
    """The log piece by piece, each with its rows' numbers in the file."""
    with ExitStack() as stack:
        stream = source if isinstance(source, BufferedIOBase) else stack.enter_context(open(source, "rb"))
        try:
            yield from _chunks(stream, columns, time_columns(time), form)
        except ValueError as error:
            raise ValueError(f"{getattr(stream, 'name', 'the log')}: {error}") from None


def _chunks(
    stream: BufferedIOBase, columns: Sequence[Column] | None, time: list[Column], form: LogFormat
) -> Iterator[Chunk]:
    names = [column for column in [*time, *(columns or ())] if isinstance(column, str)]
    delimiter, batches = _open_rows(stream, form, names)
    first = next(batches, [])
    numbers = Numbers(form.decimal, delimiter, form.missing)
    sought = Sought(names, is_timed=bool(time), by_position=columns is not None and not names)
    head = first.head() if isinstance(first, Lines) else first
    layout = find_layout(head, sought, delimiter, numbers.is_missing)
    if layout.above:
        first = (
            first.after(layout.above[-1].number) if isinstance(first, Lines) else first[len(layout.above) :]
        )
    table = Table(layout, columns, time, numbers, form.dayfirst, delimiter)
    for batch in itertools.chain([first], batches):
        if chunk := table.read(batch):
            yield chunk
        if table.body.has_ended:
            break
    table.body.finish()
    if not table.count:
        raise ValueError("there are no samples below the header")


def _open_rows(stream: Any, form: LogFormat, names: list[str]) -> tuple[str, Iterator[Batch]]:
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
