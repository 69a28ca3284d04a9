"""A log's rows as text cells: their limits, and how delimited text is split into them."""

import csv
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from io import BufferedIOBase
from typing import NamedTuple

from arrival_mhe.base.labels import folded
from arrival_mhe.files.cells import flags_as_numbers, is_flag, is_missing, is_value
from arrival_mhe.files.text import line_batches

MAX_PREAMBLE = 1_000  # lines above the data
MAX_WORKBOOK_BYTES = 2e9  # unpacked
_ONE_COLUMN = "\0"  # a delimiter that no text holds
_PATIENCE = 30  # lines of a live stream in which its header is awaited
_SAMPLED = 50  # last lines on which a delimiter is judged
_LAST_FEW = 5  # lines, which are surely data
_LONGEST_QUOTE = 1_000_000  # lines that are searched for a closing quotation mark
_STATED_DELIMITER = re.compile(r'"?sep=(.)"?')  # Excel's first line, sep=;


class Row(NamedTuple):
    number: int  # in the file, from 1
    cells: list[str]


def refuse_oversized(workbook: zipfile.ZipFile) -> None:
    if sum(part.file_size for part in workbook.infolist()) > MAX_WORKBOOK_BYTES:
        raise ValueError(f"the workbook unpacks to over {MAX_WORKBOOK_BYTES / 1e9:g} GB; save it as CSV")


def text_rows(
    stream: BufferedIOBase, encoding: str | None, names: Sequence[str]
) -> tuple[str, Iterator[list[Row]]]:
    """The delimiter, and batches of rows. The first batch reaches into the data."""
    batches = line_batches(stream, encoding, names)
    start: list[str] = []
    delimiter = ","
    for batch in batches:
        start += batch
        delimiter = _delimiter(start[: MAX_PREAMBLE + 100], names)
        if len(start) > MAX_PREAMBLE or _reaches_data(start, delimiter, names):
            break
    return delimiter, _parsed(itertools.chain([start], batches), delimiter)


def _reaches_data(lines: list[str], delimiter: str, names: Sequence[str]) -> bool:
    """A title such as "Rate,10" looks like data, and a sample with a text or no reading does not."""
    last = _split(lines[-1], delimiter)
    if not names:
        return is_data(last)
    if not any(all(folded(name) in folded(line) for name in names) for line in lines[:-1]):
        return len(lines) > _PATIENCE and is_data(last)
    return any(is_value(cell) or cell.strip().lower() in ("nan", "na") for cell in flags_as_numbers(last))


def is_data(cells: Sequence[str]) -> bool:
    filled = [cell for cell in flags_as_numbers(cells) if not is_missing(cell)]
    return bool(filled) and 2 * sum(map(is_value, filled)) >= len(filled)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _delimiter(lines: list[str], names: Sequence[str]) -> str:
    """The one that leaves the most readable cells."""
    if stated := _STATED_DELIMITER.fullmatch(lines[0]):
        return stated[1]
    if len(names) == 1:
        naming = [folded(line.strip('"')) for line in lines if folded(names[0]) in folded(line)]
        if naming[-1:] == [folded(names[0])]:  # the last, since a title may be the name too
            return _ONE_COLUMN  # so 1,5 is one number

    # A tab, semicolon or bar is seldom an accident. Commas and spaces also occur within numbers and times.
    for group in "\t;|", ", ":
        splitting = [delimiter for delimiter in group if _splits_most(lines, delimiter)]
        if not splitting:
            continue
        best = max(splitting, key=lambda delimiter: _total_readability(lines, delimiter))
        if best != " ":
            return best
        if _commas_suffice(lines):
            return ","
        is_one_cell = is_value(lines[-1]) or is_missing(lines[-1])
        return _ONE_COLUMN if is_one_cell else " "
    return _ONE_COLUMN


def _sampled_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    return [_split(line, delimiter) for line in lines[-_SAMPLED:] if line.strip()]


def _splits_most(lines: list[str], delimiter: str) -> bool:
    last = _sampled_rows(lines, delimiter)[-_LAST_FEW:]
    return 2 * sum(len(row) > 1 for row in last) >= len(last)


def _total_readability(lines: list[str], delimiter: str) -> int:
    return sum(_readability(cell) for row in _sampled_rows(lines, delimiter) for cell in row)


def _readability(cell: str) -> int:
    """Points for a cell. A value outweighs the texts beside it, and a text counts against the split."""
    if is_value(cell) or is_flag(cell):
        return 3
    return 1 if is_missing(cell) else -1


def _commas_suffice(lines: list[str]) -> bool:
    """The space in "2024-01-31 10:00:00,1" is part of the time, though "10:00:00,1" could be one too."""
    last = [_split(line, ",") for line in lines[-_LAST_FEW:] if re.search(r"\d", line)][-1:]
    return any(len(row) > 1 and all(_readability(cell) > 0 for cell in row) for row in last)


def _parsed(batches: Iterator[list[str]], delimiter: str) -> Iterator[list[Row]]:
    done = 0
    for lines in batches:
        if delimiter == " ":
            lines = [line.replace("\t", " ").strip() for line in lines]
        while (
            _ends_in_quotes(lines, delimiter)
            and len(lines) < _LONGEST_QUOTE
            and (more := next(batches, None))
        ):
            lines += more
        if _ends_in_quotes(lines, delimiter):
            opened = done + 1 + max(i for i, line in enumerate(lines) if line.count('"') % 2)
            raise ValueError(f"row {opened} opens a quotation mark that is never closed; close or remove it")
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        try:
            yield [Row(done + reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"row {done + reader.line_num} cannot be split into cells: {error}") from None
        done += len(lines)


def _ends_in_quotes(lines: list[str], delimiter: str) -> bool:
    text = "\n".join(lines)
    if '"' not in text:
        return False
    opening = rf'(?:^|(?<={re.escape(delimiter)})) *"'  # a quotation mark at the start of a cell
    closed = opening + r'[^"]*(?:""[^"]*)*"'  # within which "" stands for one mark
    rest = re.sub(closed, "", text, flags=re.MULTILINE)
    return bool(re.search(opening, rest, flags=re.MULTILINE))
