"""Where a log's header and data start, and which column is which."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from arrival_mhe.base.checks import suggestion
from arrival_mhe.base.labels import folded, without_unit
from arrival_mhe.files.cells import flags_as_numbers, is_flag, is_missing, is_value
from arrival_mhe.files.rows import MAX_PREAMBLE, Row, is_data

Column = str | int
# Anything in brackets, ms, minutes, yyyy-mm-dd hh:mm, h or UTC
_TIME_UNIT = re.compile(r"[\[(].*[\])]|[mµun]?s|(sec|min|hour|day|year|yy|hh|dd)\S*( \S+)?|[hda]|utc", re.I)


class Layout(NamedTuple):
    names: list[str]  # of all columns; empty strings where there is no header
    start: int  # the position of the first data row among the rows

    def position(self, column: Column) -> int:
        if not isinstance(column, str):
            if isinstance(column, bool) or not isinstance(column, int) or not 0 <= column < len(self.names):
                raise ValueError(
                    f"there is no column {column!r}; positions run from 0 to {len(self.names) - 1}"
                )
            return column
        if not any(self.names):
            raise ValueError(
                f"there is no header in which to find {column!r}; give positions, counted from 0"
            )
        for same in str.strip, folded, without_unit:
            found = [i for i, name in enumerate(self.names) if same(name) in (column.strip(), folded(column))]
            if len(found) > 1:
                raise ValueError(
                    f"the columns at {found} are all called {column!r}; rename one, or give its position"
                )
            if found:
                return found[0]
        raise ValueError(
            f"there is no column {column!r}; {suggestion(column, [n for n in self.names if n][:40])}"
        )


def find_layout(
    rows: list[Row], wanted: Sequence[str], time: Column | None, is_mark: Callable[[str], bool]
) -> Layout:
    """`is_mark` tells the marks for a missing value."""
    table = [flags_as_numbers(_trimmed(row.cells)) for row in rows[: MAX_PREAMBLE + 100]]
    header = _named_header(table, wanted) if wanted else None
    if header is None:
        start = _first_data(table)
        header = _likely_header(table, start)
        if header is None:
            _refuse_short_header(rows, table, start)
            if start and len(above := table[start - 1]) == len(table[start]) and any(map(is_value, above)):
                # "Rate,10" cannot be told from a damaged first sample.
                warnings.warn(
                    f"row {rows[start - 1].number} was taken for a title and skipped: {above}", stacklevel=2
                )
            return Layout([""] * max(len(row.cells) for row in rows[start : start + 100]), start)
    names = [" ".join(name.split()) for name in rows[header].cells]
    names[0] = names[0].lstrip("# ") or names[0]
    if len(table[header]) > 1 and not names[0].strip("# ") and names[0]:
        names = names[1:]  # "# a b" split at spaces
    layout = Layout(names, header + 1)
    below = next((i for i in range(header + 1, len(table)) if table[i]), None)
    if below is not None and _is_units(
        table[below], None if time is None else layout.position(time), is_mark
    ):
        if time is None and not all(re.fullmatch(r"[\[(].*[\])]|", cell.strip()) for cell in table[below]):
            warnings.warn(
                f"row {rows[below].number} was taken for units and skipped: {table[below]}", stacklevel=2
            )
        return Layout(names, below + 1)
    return layout


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)]


def _named_header(table: list[list[str]], wanted: Sequence[str]) -> int | None:
    """The row with most of the names, and of those the widest: a title may repeat a name."""
    keys = set(map(folded, wanted))

    def score(i: int) -> tuple[int, int]:
        cells = [cell.lstrip("# ") for cell in table[i]]
        return len(keys & {*map(folded, cells), *map(without_unit, cells)}), len(cells)

    best = max(range(len(table)), key=score, default=None)
    return best if best is not None and score(best)[0] else None


def _first_data(table: list[list[str]]) -> int:
    """Lines such as "Rate,10" above a header look like data too, so look below the last header."""
    width = max((len(cells) for cells in table[-20:]), default=0)
    numeric = [
        i for i, cells in enumerate(table) if any(map(is_value, cells)) and not cells[0].startswith("# ")
    ]
    if not numeric:
        raise ValueError("no rows of numbers were found; a log has one sample on each row")
    # Data rows have their values in the columns where the last rows have them.
    value_columns = {j for i in numeric[-20:] for j, cell in enumerate(table[i]) if is_value(cell)}
    for i in numeric:
        cells = [cell for j, cell in enumerate(table[i]) if j in value_columns]
        later_header = any(
            len(row) == width > len(table[i]) and not any(map(is_value, row))
            for row in table[i : i + 30]
            if not all(map(is_missing, row))
        )
        if (
            is_data(cells)
            and not later_header
            and (is_value(cells[0]) or is_missing(cells[0]) or len(cells) > 2)
        ):
            while (
                i and table[i - 1] and all(map(is_missing, table[i - 1])) and "-" not in "".join(table[i - 1])
            ):
                i -= 1
            return i
    return numeric[0]


def _likely_header(table: list[list[str]], start: int) -> int | None:
    """The upper of the two rows above the data, if the lower holds units."""
    width = max(len(cells) for cells in table[start : start + 100])
    above = [i for i in range(start) if table[i]][-2:]
    wide = [i for i in above if len(table[i]) >= width and not is_data(table[i])]
    if len(wide) == 2 and not _looks_like_units(table[wide[1]], table[wide[0]]):
        return wide[1]
    return wide[0] if wide else None


def _refuse_short_header(rows: list[Row], table: list[list[str]], start: int) -> None:
    """Under "t,y", the row "0,1,5" has a decimal comma. Taking "t,y" for a title would read y as 1."""
    above, data = table[start - 1] if start else [], table[start : start + 100]
    if not above or above[0].startswith("#") or any(map(is_value, above)) or above[0].startswith("sep="):
        return
    halves = all(len(cells) <= 2 and re.fullmatch(r"[-+]?\d*", "".join(cells)) for cells in data)
    if len(above) > 1 or halves:
        raise ValueError(
            f"row {rows[start - 1].number} has {len(above)} names for {max(map(len, data))} columns. Look for decimal "
            "commas in a comma-separated file. Name every column, or start the row with # if it is a title"
        )


def _looks_like_units(cells: list[str], names: list[str]) -> bool:
    bracketed = all(re.fullmatch(r"[\[(].*[\])]|-?", cell.strip()) for cell in cells)
    return bracketed or len(names) > 1


def _is_units(cells: list[str], time: int | None, is_mark: Callable[[str], bool]) -> bool:
    if any(map(is_flag, cells)):
        return False
    if time is not None:
        # 1 is the unit of a pure number, but beside a damaged time it is a reading.
        beside_unit = time < len(cells) and _TIME_UNIT.fullmatch(cells[time].strip())
        return not any(is_value(cell) and not (beside_unit and cell.strip() == "1") for cell in cells)
    # A dash is both a missing value and the unit of a pure number. Right below the header it is the unit.
    dashes = len(cells) > 1 and {cell.strip() for cell in cells} <= {"-", ""}
    errors = any(cell.startswith("#") and not cell.startswith("# ") for cell in cells)  # such as #DIV/0!
    return dashes or not (errors or any(map(is_value, cells)) or all(map(is_mark, cells)))
