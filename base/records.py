"""Samples and records as users pass them: arrays or pandas objects, with or without labels and times."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.labels import Names, is_pandas
from arrival_mhe.base.sampling import Samples, Timed, regular_samples
from arrival_mhe.base.times import Kind, Times, column_times, given_times, index_times, is_stamp, summed

if TYPE_CHECKING:
    import pandas as pd


class Signals(Timed, Protocol):
    """What a model says of its data."""

    nu: int
    ny: int
    input_names: Names
    output_names: Names


class Record(NamedTuple):
    y: Array
    u: Array
    times: Times | None
    index: Any  # for the results: the frame's, or the times as given, or None
    output_names: Names


def as_measurement(model: Signals, y: Any, is_timed: bool = False) -> Array:
    """One sample, with NaN for a channel that was not measured. `is_timed` says whether its time is known."""
    if type(y) not in labels.UNLABELLED:
        entries = labels.entries_of(y)
        if entries is not None and not is_timed and any(map(is_stamp, entries[1])):
            raise ValueError("y holds a time beside the measurements; pass that as t, or leave it out")
        y = labels.ordered(y, model.output_names, "y", filler=np.nan)
    return checks.measurement(y, model.ny)


def as_input(model: Signals, u: Any) -> Array:
    if not model.nu and np.size(u):
        raise ValueError("u was given, but the model has no inputs; leave it out, or give the model B or nu")
    return checks.vector(labels.ordered(u, model.input_names, "u"), model.nu, "u")


def as_record(model: Signals, Y: Any, U: Any, t: Any = None, time_unit: str | None = None) -> Record:
    """Check a whole record before any of it is used. With `t=False`, the frames' own times do not count."""
    Y, U = _as_frame(Y, "Y"), _as_frame(U, "U")
    frames = [table for table in (Y, U) if is_pandas(table)]
    if len(frames) == 2 and not Y.index.equals(U.index):
        raise ValueError("Y and U have different indexes; align them, for example with U.reindex(Y.index)")
    Y, output_times = _without_times(Y, model.output_names)
    U, input_times = _without_times(U, model.input_names)
    y, u = checks.records(
        ordered_columns(Y, model.output_names, "Y", may_lack=True),
        ordered_columns(U, model.input_names, "U"),
        model.ny,
        model.nu,
    )
    index = frames[0].index if frames else None
    times = None
    if t is None and index is not None:
        times = _frame_times(model, index, output_times or input_times, time_unit is not None)
    elif t is not None and t is not False:
        times = given_times(t, time_unit is not None)
        index = t if index is None else index
    if times is not None:
        _check_times(times, len(y))
    return Record(y, u, times, index, _shown_names(model, Y))


def whole_samples(model: Signals, record: Record, time_unit: str | None) -> Samples:
    """A record that stands alone, with its gaps filled."""
    clock, t = Clock(model.dt).read(record.times, time_unit, 0)
    return regular_samples(model, clock.period, record.y, record.u, t)


def ordered_columns(table: Any, names: Names, argument: str, may_lack: bool = False) -> Any:
    """Rows with their labelled columns in the order of the names."""
    table = _as_frame(table, argument)
    if not is_pandas(table):
        return table
    frame = table.to_frame() if table.ndim == 1 else table
    places = labels.places_of(tuple(frame.columns), names, argument, may_lack)
    if places is None:
        return table
    columns = np.full((len(frame), len(names)), np.nan)
    for i, place in enumerate(places):
        if place is None:
            warnings.warn(f"{argument} has no column {names[i]!r}, so it is not measured", stacklevel=4)
        else:
            columns[:, i] = checks.numbers_in(frame.iloc[:, place], f"the column {names[i]!r} of {argument}")
    return columns


def ordered_rows(value: Any, names: Names, argument: str) -> Any:
    """For an argument that is a frame with a row for each sample, or one labelled row for all."""
    if is_pandas(value) and value.ndim == 2:
        return ordered_columns(value, names, argument)
    return labels.ordered(value, names, argument)


def _as_frame(table: Any, argument: str) -> Any:
    """A dict of columns, a record array or a list of labelled rows as a DataFrame. All else as it is."""
    is_columns = isinstance(table, Mapping) or (isinstance(table, np.ndarray) and table.dtype.names)
    rows = table if isinstance(table, list | tuple) else ()
    samples = {type(row): row for row in rows}.values()  # one of each type will do
    if not is_columns and all(labels.entries_of(row) is None for row in samples):
        return table
    import pandas as pd

    if is_columns:
        return pd.DataFrame(table)
    entries = [labels.entries_of(row) for row in rows]
    if any(row is None or len(set(row[0])) < len(row[0]) for row in entries):
        raise ValueError(f"{argument} has labelled rows, so each row needs labels, and each label once")
    return pd.DataFrame([dict(zip(*row, strict=True)) for row in entries if row is not None])


def _without_times(table: Any, names: Names) -> "tuple[Any, list[pd.Series[Any]]]":
    """The table less its columns of timestamps, and those."""
    if not (is_pandas(table) and table.ndim == 2):
        return table, []
    signals = labels.matches(tuple(table.columns), names, "the frame")
    timed = [i for i in range(table.shape[1]) if i not in signals and _holds_times(table.iloc[:, i])]
    others = [i for i in range(table.shape[1]) if i not in timed]
    return table.iloc[:, others], [table.iloc[:, i] for i in timed]


def _holds_times(column: "pd.Series[Any]") -> bool:
    try:
        return column_times(column, has_unit=False) is not None
    except ValueError:  # they are times, though faulty ones. That matters only if they are used
        return True


def _frame_times(
    model: Signals, index: "pd.Index[Any]", columns: "list[pd.Series[Any]]", has_unit: bool
) -> Times | None:
    """The index tells the time. Where it only numbers or names the rows, a column of timestamps does."""
    times = index_times(index, bool(model.dt), has_unit)
    if times is not None and times.kind is not Kind.ROWS:
        return times
    # A column that never changes, such as the date of a test, says nothing of the samples.
    varying = [column for column in columns if len(column) == 1 or column.nunique(dropna=False) > 1]
    parts = [part for column in varying if (part := column_times(column, has_unit))]
    if not parts:
        return times
    intervals = [np.diff(part.values) for part in parts]
    agree = len(parts[0].values) > 1 and all(np.array_equal(other, intervals[0]) for other in intervals)
    return parts[0] if len(parts) == 1 or agree else summed(parts)


def _check_times(times: Times, rows: int) -> None:
    if len(times.values) != rows:
        raise ValueError(f"t must have a time for each of the {rows} rows of Y; got {len(times.values)}")
    backwards = np.flatnonzero(np.diff(times.values) < 0.0)
    if len(backwards):
        raise ValueError(
            f"time goes back at row {backwards[0] + 1}; sort the samples, or pass t=False if the index is no time"
        )


def _shown_names(model: Signals, Y: Any) -> Names:
    """A model without names of its own takes the frame's."""
    names = model.output_names
    if not is_pandas(Y) or names != tuple(f"y{i + 1}" for i in range(model.ny)):
        return names
    given = tuple(Y.columns) if Y.ndim == 2 else (Y.name,)
    is_matched = any(place is not None for place in labels.matches(given, names, "Y"))
    return given if not is_matched and all(isinstance(name, str) for name in given) else names
