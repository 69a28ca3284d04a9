"""A model's measurements and inputs from a log."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.times import given_times
from arrival_mhe.files.logs import Source, log_chunks
from arrival_mhe.files.model_file import Columns, ModelFile


class Signals(NamedTuple):
    Y: Array
    U: Array
    t: Array | None
    stamps: "pd.Index | None"  # the times as the log has them
    names: tuple[str, ...]  # of the outputs
    rows: list[int]  # in the file


def signal_chunks(described: ModelFile, source: Source) -> Iterator[Signals]:
    """The log piece by piece, so that its length does not matter."""
    columns, model = described.columns, described.model
    held = np.full((1, model.nu), np.nan)  # the latest inputs; none has been read
    latest = -np.inf
    unit = columns.time_unit
    for frame, rows in log_chunks(source, [*columns.outputs, *columns.inputs], columns.time, columns):
        Y, U = np.hsplit(frame.to_numpy(), [model.ny])
        if columns.hold_inputs:
            U = pd.DataFrame(np.vstack([held, U])).ffill().to_numpy()[1:]
            held = U[-1:]
        _refuse_missing_inputs(U, rows, columns)
        times = None if columns.time is None else given_times(frame.index, has_unit=True)
        _, t = Clock(model.dt).read(times, unit, 0)
        unit = unit or "s"  # the first piece has checked that; a later one may hold nothing but gaps
        if t is not None:
            goes_back = np.diff(t, prepend=latest) < 0.0
            if goes_back.any():
                i = int(goes_back.argmax())
                raise ValueError(
                    f"row {rows[i]}: time goes back to {frame.index[i]}; sort the log by time, or split it"
                )
            latest = t[-1]
        names = tuple(
            name if isinstance(name, str) else model.output_names[i]
            for i, name in enumerate(frame.columns[: model.ny])
        )
        yield Signals(Y, U, t, None if t is None else frame.index, names, list(rows))


def _refuse_missing_inputs(U: Array, rows: Sequence[int], columns: Columns) -> None:
    missing = np.argwhere(np.isnan(U))
    if len(missing):
        i, j = missing[0]
        remedy = "fill it in" if columns.hold_inputs else "fill it in, or set hold_inputs = true in [columns]"
        raise ValueError(f"row {rows[i]}, column {columns.inputs[j]!r}: an input is missing; {remedy}")
