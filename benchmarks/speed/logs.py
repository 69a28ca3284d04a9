"""`read_log` on a clean CSV, beside pandas, which checks nothing and leaves timestamps as text."""

import io
from collections.abc import Iterator

import numpy as np
import pandas as pd

from arrival_mhe.benchmarks.speed.timing import Race, Runner, race, sample_count
from arrival_mhe.files.logs import read_log
from arrival_mhe.files.stamps import TimeIndex

_ROWS = 200_000
_CHANNELS = ["level", "flow", "temperature", "valve"]
_READINGS = 10  # of the file, by each
_LAST_BIT = 1e-13  # of a reading, which older releases of pandas may miss


def logs(effort: float) -> Iterator[Race]:
    rows = max(int(_ROWS * min(effort, 1.0)), 100)
    values = np.random.default_rng(0).normal(20.0, 3.0, (rows, len(_CHANNELS)))
    times: dict[str, TimeIndex] = {
        "numeric times": pd.Index(np.arange(rows) / 10),
        "ISO timestamps": pd.date_range("2024-01-31", periods=rows, freq="s"),
    }
    for name, index in times.items():
        content = pd.DataFrame(values, index.rename("time"), _CHANNELS).to_csv(float_format="%.5f").encode()
        title = f"A CSV of {rows:,} rows and {len(_CHANNELS)} channels, {name}"
        yield race(title, _readers(content), range(sample_count(_READINGS, effort, 1)), 1, _LAST_BIT)


def _readers(content: bytes) -> dict[str, Runner]:
    def last_rows(frame: pd.DataFrame) -> pd.DataFrame:
        return frame[_CHANNELS].tail(1000)

    return {
        "read_log": Runner(lambda _: read_log(io.BytesIO(content), _CHANNELS, "time"), last_rows),
        "pandas.read_csv": Runner(lambda _: pd.read_csv(io.BytesIO(content)), last_rows),
    }
