"""Records as users pass them: arrays or DataFrames, with or without times."""

from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.estimators.clock import as_times, index_times
from arrival_mhe.filters import checks
from arrival_mhe.filters.compiled import Array
from arrival_mhe.models.base import Model, signal_names


class Record(NamedTuple):
    y: Array
    u: Array
    t: Array | None
    labels: Any
    output_names: tuple[str, ...]


def as_record(model: Model, Y: Any, U: Any, t: Any, time_unit: str | None) -> Record:
    """Check a whole record before any of it is used. `t=False` ignores a DataFrame's index."""
    labels = Y.index if _is_pandas(Y) else None
    if labels is not None and _is_pandas(U) and not labels.equals(U.index):
        raise ValueError("Y and U have different indexes; align them, for example with U.reindex(Y.index)")
    Y, U = by_name(Y, model.output_names, "Y"), by_name(U, model.input_names, "U")
    y, u = checks.records(Y, U, model.ny, model.nu)
    names = model.output_names
    if labels is not None and _are_default(names, "y"):
        given = getattr(Y, "columns", [getattr(Y, "name", None)])
        names = tuple(given) if all(isinstance(name, str) for name in given) else names
    if t is None and labels is not None:
        t = index_times(labels, model)
    if t is None or t is False:
        return Record(y, u, None, labels, names)
    times = as_times(t, model, time_unit)
    if len(times) != len(y):
        raise ValueError(f"t must have a time for each of the {len(y)} rows of Y; got {len(times)}")
    for row in np.flatnonzero(np.diff(times) < 0.0):
        raise ValueError(
            f"time goes back at row {row + 1}; sort the samples, or pass t=False if the index is no time"
        )
    return Record(y, u, times, t if labels is None else labels, names)


def by_name(data: Any, names: tuple[str, ...], argument: str) -> Any:
    """A DataFrame's columns in the model's order. Columns that share no name with the model keep theirs."""
    columns = list(getattr(data, "columns", ()))
    if columns and set(names) <= set(columns):
        return data[list(names)]
    if any(name in columns and columns.index(name) != i for i, name in enumerate(names)):
        raise ValueError(
            f"{argument} has the columns {columns} but the model's are {list(names)}; rename them"
        )
    return data


def _is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc")


def _are_default(names: tuple[str, ...], letter: str) -> bool:
    return names == signal_names(None, len(names), letter, "names")
