"""Timestamps as instruments spell them: without punctuation, or with other than the usual."""

import re

import numpy as np
import numpy.typing as npt
import pandas as pd

from arrival_mhe.base.arrays import Array
from arrival_mhe.files.cells import COMPACT_STAMP, ZEROS

_RESPELLINGS = [
    (re.compile(r"(:\d\d?),(\d)"), r"\1.\2"),  # 12:00:00,5
    (re.compile(r"(:\d\d:\d\d):(\d{3})\b"), r"\1.\2"),  # 12:00:00:500
    (
        re.compile(r"^(\d{4}-\d\d-\d\d)[-_ ](\d\d)[-_.](\d\d)[-_.](\d\d)"),
        r"\1 \2:\3:\4",
    ),  # 2024-01-31_12-00-00
    (re.compile(r" ?(?:UTC|GMT)([-+]\d\d:?\d\d)$"), r"\1"),  # 12:00 UTC-0700
]
_DIGITS_ONLY = re.compile(r"(19|20)\d\d(0[1-9]|1[012])([012]\d|3[01])([01]\d|2[0-3])([0-5]\d){1,2}")
_COMPACT_FORMATS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by the number of digits


def digit_patterns(cells: list[str]) -> set[str]:
    """The cells with each digit made 0. There are few, so what they show need not be sought in every cell."""
    joined = "\0".join(cells).translate(ZEROS) + "\0"
    first = cells[0].translate(ZEROS)
    return {first} if joined == (first + "\0") * len(cells) else set(joined[:-1].split("\0"))


def respelt(cell: str) -> str:
    """As pandas reads it."""
    cell = cell.strip()
    if compact := COMPACT_STAMP.fullmatch(cell):
        year, month, day, hour, minute, second, fraction = compact.groups("")
        return f"{year}-{month}-{day} {hour}:{minute}:{second or '00'}{fraction}"
    for spelling, usual in _RESPELLINGS:
        cell = spelling.sub(usual, cell)
    return cell


def is_compact_stamp(cell: str) -> bool:
    """Such as 202401311200 or 20240131_1200."""
    return bool(_DIGITS_ONLY.fullmatch(cell) or COMPACT_STAMP.fullmatch(cell))


def compact_format(numbers: npt.NDArray[np.int64]) -> str | None:
    """That of whole numbers which spell times. Within one month, 20240131 serves as well as a count of days."""
    first = str(numbers[0])
    spelling = _COMPACT_FORMATS.get(len(first))
    if not spelling or not _DIGITS_ONLY.fullmatch(first.ljust(12, "0")):
        return None
    if len(first) > 8:
        return spelling
    in_one_month = (numbers // 100 == numbers[0] // 100).all()
    return None if in_one_month or compact_times(numbers.astype(float), spelling).hasnans else spelling


def compact_times(values: Array, spelling: str) -> pd.DatetimeIndex:
    digits = next(digits for digits, known in _COMPACT_FORMATS.items() if known == spelling)
    texts = [f"{value:.15g}" for value in values.tolist()]
    whole = [text if len(text) == digits else "" for text in texts]
    return pd.to_datetime(whole, format=spelling, errors="coerce").as_unit("us")
