"""A block of plain samples in one go. Whatever is in doubt is left to be read cell by cell."""

import io
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

from arrival_mhe.base.arrays import Array
from arrival_mhe.files.rows import Lines, Row
from arrival_mhe.files.text import split_line

Offsets = npt.NDArray[np.intp]
_LINE_END, _QUOTE, _HASH = b'\n"#'
_ABSENT = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]  # the commonest marks
_HARD_TO_ROUND = [
    "0.30000000000000004",
    "2.2250738585072011e-308",
    "-0.00011924574198023517",
    "9007199254740993.0",
]


class Parsed(NamedTuple):
    numbers: Array  # a column for each that was asked for
    texts: list[list[str]]


class Grid:
    """Lines that all have the same number of cells, and where each cell ends."""

    def __init__(self, lines: Lines, content: bytes, ends: Offsets) -> None:
        self._lines = lines
        self.delimiter = lines.delimiter
        self._content = content
        self._ends = ends
        self.length, self.width = ends.shape

    def row(self, i: int) -> Row:
        start = self._ends[i - 1, -1] + 1 if i else 0
        line = self._content[start : self._ends[i, -1]].decode()
        return Row(self._lines.first + i, split_line(line, self._lines.delimiter))

    def is_empty(self, column: int) -> bool:
        """Whether no line has anything in this column."""
        before = self._ends[:, column - 1] if column else np.append(-1, self._ends[:-1, -1])
        return bool((self._ends[:, column] - before == 1).all())

    def counts(self, character: str) -> Offsets:
        """How often it occurs in each column."""
        places = np.flatnonzero(np.frombuffer(self._content, np.uint8) == ord(character))
        return np.bincount(
            np.searchsorted(self._ends.ravel(), places, "right") % self.width, minlength=self.width
        )

    def parse(self, numbers: Sequence[int], texts: Sequence[int], decimal: str) -> Parsed | None:
        """None if one of the `numbers` columns holds anything but finite numbers and usual marks for none."""
        has_marks = b"n" in self._content or b"N" in self._content  # each one costs pandas time
        absent: dict[Any, list[str]] = dict.fromkeys(numbers, _ABSENT if has_marks else [""])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                frame: pd.DataFrame = pd.read_csv(
                    io.BytesIO(self._content),
                    sep=self._lines.delimiter,
                    header=None,
                    usecols=sorted({*numbers, *texts}),
                    dtype=dict.fromkeys(numbers, float) | dict.fromkeys(texts, object),
                    decimal=decimal,
                    na_values=absent,
                    keep_default_na=False,
                    skipinitialspace=True,
                    low_memory=False,
                    **_exact_rounding(),
                )
        except (ValueError, Warning):
            return None
        values = np.array([frame[i].to_numpy() for i in numbers], np.float64).reshape(-1, len(frame)).T
        if len(frame) != self.length or np.isinf(values).any():
            return None
        return Parsed(values, [frame[i].tolist() for i in texts])


def grid_of(lines: Lines) -> Grid | None:
    """None unless each separator ends a cell, each line has as many, and none is a comment."""
    if lines.delimiter == " " or not lines.delimiter.isascii():
        return None
    content = lines.text.encode()
    codes = np.frombuffer(content, np.uint8)
    is_line_end = codes == _LINE_END
    ends = np.flatnonzero(is_line_end | (codes == ord(lines.delimiter)))
    length = np.count_nonzero(is_line_end)
    if not length or len(ends) % length:
        return None
    by_line = ends.reshape(length, -1)
    if not is_line_end[by_line[:, -1]].all():
        return None
    if _HASH in content and _starts_a_line(content, b"#"):
        return None
    if _QUOTE in content and not _quotes_are_simple(codes, ends):
        return None
    return Grid(lines, content, by_line)


def _starts_a_line(content: bytes, mark: bytes) -> bool:
    """Or may do so, behind spaces or a quotation mark."""
    return any(b"\n" + lead in b"\n" + content for lead in (mark, b'"' + mark, b" "))


def _quotes_are_simple(codes: npt.NDArray[np.uint8], ends: Offsets) -> bool:
    """Whether each pair of quotation marks is around one whole cell."""
    quotes = np.flatnonzero(codes == _QUOTE)
    if len(quotes) % 2:
        return False
    opening, closing = quotes[::2], quotes[1::2]
    cell = np.searchsorted(ends, opening)
    starts = np.append(0, ends + 1)
    return bool((opening == starts[cell]).all() and (closing + 1 == ends[cell]).all())


@cache
def _exact_rounding() -> dict[str, Any]:
    """Older releases of pandas miss the last bit unless asked not to, and newer ones warn if asked."""
    read = pd.read_csv(io.StringIO("\n".join(_HARD_TO_ROUND)), header=None)[0].tolist()
    return {} if read == list(map(float, _HARD_TO_ROUND)) else {"float_precision": "round_trip"}
