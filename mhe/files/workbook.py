"""A workbook's rows as text cells."""

import datetime
import itertools
import re
import statistics
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from io import BufferedIOBase
from typing import Any, Literal, NamedTuple, TypeAlias

from arrival_mhe.base.checks import one_of
from arrival_mhe.base.labels import folded, without_unit
from arrival_mhe.files.cells import Exact
from arrival_mhe.files.rows import Row, is_data, refuse_oversized
from arrival_mhe.files.text import BLOCK

# openpyxl's objects, which have no types
Book: TypeAlias = Any
Page: TypeAlias = Any

# A cell <c> that is no text, with a formula <f> and an empty or absent value <v>
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)')
_LONGEST_FORMULA = 10_000  # bytes, which are kept from one block to the next
_LITERALS = re.compile(r'".*?"|\[.*?\]|\\.')  # in a number format: "text", [Red] and \x
_SURVEYED = 100  # rows at the top of a sheet, which show whether it holds the data
_BATCH = 20_000  # rows
_DAY = 86_400e6  # microseconds, as are the next three
# A time is stored as a number of days, to some 15 digits. Excel rounds it to a millisecond, and so do we,
# unless the rows are so close that this would distort their intervals.
_COARSE = 1_000
_FINE = 10
_CLOSE = 19_000
_LONGEST_CLOCK = 3_650  # days. A larger number that is shown as a time of day is a date with its day hidden.


class _Serial(NamedTuple):
    """A number that is shown as a date, a time of day or a duration."""

    days: float
    is_date: bool


def workbook_rows(
    stream: BufferedIOBase, sheet: str | int | None, names: Sequence[str]
) -> Iterator[list[Row]]:
    try:
        refuse_oversized(zipfile.ZipFile(stream))
        if _has_uncalculated_formulas(zipfile.ZipFile(stream)):
            message = "formulas without a saved result are read as empty; open the workbook and save it again"
            warnings.warn(message, stacklevel=2)
        book = _open(stream)
        page = _fitting_sheet(book, names) if sheet is None else _chosen_sheet(book, sheet)
        rows = (Row(number, cells) for number, cells in enumerate(_text_rows(page), 1))
        while batch := list(itertools.islice(rows, _BATCH)):
            yield batch
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"this is no readable xlsx workbook ({error}); save it again, or as CSV") from None


def _has_uncalculated_formulas(archive: zipfile.ZipFile) -> bool:
    """Scripts write those, and openpyxl cannot tell them from empty cells in one pass."""
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
            with archive.open(name) as part:
                tail = b""
                while block := part.read(BLOCK):
                    if b"</f>" in (text := tail + block) and _UNCALCULATED.search(text):
                        return True
                    tail = text[-_LONGEST_FORMULA:]
    return False


def _open(stream: BufferedIOBase) -> Book:
    from openpyxl.chartsheet import Chartsheet
    from openpyxl.reader.excel import ExcelReader

    reader: Any = ExcelReader(stream, read_only=True, data_only=True)

    def add_empty_chart(sheet: Any, relation: Any) -> None:
        """Only a chart sheet's name and place matter, and openpyxl fails on some charts."""
        reader.wb._add_sheet(Chartsheet(parent=reader.wb, title=sheet.name))

    reader.read_chartsheet = add_empty_chart
    reader.read()
    book = reader.wb
    if not book.worksheets:
        raise ValueError("the workbook has charts but no cells; pass the one that holds the data")
    # openpyxl would round times, and turn a time of day that reaches 24:00 into a date in 1900.
    book._date_formats = set()
    for page in book.worksheets:
        page.reset_dimensions()  # some writers state a wrong size, which would cut the data short
    return book


def _chosen_sheet(book: Book, sheet: str | int) -> Page:
    """A position counts the tabs as they are seen, charts included."""
    is_position = isinstance(sheet, int) and 0 <= sheet < len(book.sheetnames)
    title = book.sheetnames[sheet] if is_position else one_of(sheet, book.sheetnames, "sheet")
    with_cells = [page.title for page in book.worksheets]
    if title not in with_cells:
        raise ValueError(
            f"the sheet {title!r} is a chart and has no cells; set sheet to one of {', '.join(with_cells)}"
        )
    return book[title]


def _fitting_sheet(book: Book, names: Sequence[str]) -> Page:
    """The only one that could be meant."""
    fitting = []
    for page in book.worksheets:
        top = list(_text_rows(page, max_row=_SURVEYED))
        headings = {same(cell) for row in top for cell in row for same in (folded, without_unit)}
        if any(map(is_data, top)) and headings >= set(map(folded, names)):
            fitting.append(page)
    if len(fitting) > 1:
        raise ValueError(
            f"the sheets {', '.join(page.title for page in fitting)} all hold data; set sheet to one"
        )
    return (fitting or book.worksheets)[0]


def _text_rows(page: Page, max_row: int | None = None) -> Iterator[list[str]]:
    rows = ([_value(cell) for cell in row] for row in page.iter_rows(max_row=max_row))
    first = list(itertools.islice(rows, _BATCH))
    fast = _fast_columns(first)
    for row in itertools.chain(first, rows):
        yield [
            _text(value, _FINE if column in fast else _COARSE, page.parent.epoch)
            for column, value in enumerate(row)
        ]


def _value(cell: Any) -> object:
    if cell.data_type != "n" or cell.value is None or not cell.has_style:
        return cell.value
    shown = _shown_as(cell.number_format)
    if shown == "number":
        return cell.value
    is_date = shown == "date" or (shown == "time of day" and cell.value > _LONGEST_CLOCK)
    return _Serial(cell.value, is_date)


@lru_cache(maxsize=256)
def _shown_as(number_format: str) -> Literal["number", "duration", "time of day", "date"]:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return "number"
    if is_timedelta_format(number_format):
        return "duration"
    codes = _LITERALS.sub("", number_format).lower()
    return "time of day" if re.search("[hs]", codes) and not re.search("[dy]", codes) else "date"


def _fast_columns(rows: list[list[object]]) -> set[int]:
    """The columns of times that need a finer resolution than a millisecond."""
    columns = defaultdict(list)
    for row in rows:
        for column, value in enumerate(row):
            if isinstance(value, _Serial):
                columns[column].append(value.days * _DAY)
    fast = set()
    for column, times in columns.items():
        intervals = [abs(b - a) for a, b in itertools.pairwise(times) if abs(b - a) > _FINE]
        if intervals and statistics.median(intervals) < _CLOSE:
            fast.add(column)
    return fast


def _text(value: object, resolution: int, epoch: datetime.datetime) -> str:
    if isinstance(value, float):
        return Exact(value)
    if isinstance(value, datetime.timedelta):
        return _clock(value)
    if not isinstance(value, _Serial):
        return "" if value is None else str(value)

    from openpyxl.utils.datetime import from_excel

    days, fraction = divmod(value.days, 1)
    try:
        time = datetime.timedelta(microseconds=resolution * round(fraction * _DAY / resolution))
        if value.is_date and days:
            return str(from_excel(days, epoch) + time)
        return _clock(datetime.timedelta(days=days) + time)
    except (OverflowError, ValueError):
        return "#VALUE!"  # beyond the calendar


def _clock(duration: datetime.timedelta) -> str:
    """Hours, minutes and seconds. A timedelta's own spelling changes at "1 day" and below zero."""
    sign = "-" if duration.days < 0 else ""
    minutes, seconds = divmod(abs(duration).total_seconds(), 60.0)
    return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
