"""What kind of cell stands where. A log's table is found by that, whoever wrote it."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from arrival_mhe.files.cells import is_flag, is_number, is_value, spells_time
from arrival_mhe.files.rows import Row

# A letter for each kind of cell, so that a row's kinds are one string.
NUMBER, TIME, FLAG, TEXT, EMPTY = "n", "t", "f", "x", "."
VALUES = NUMBER + TIME + FLAG
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}")  # such as #DIV/0!, or ##### in a narrow column
_RULE = re.compile(r"[-=_*]{4,}")  # a line that is drawn
# Settings and summaries start with a label, and a title stands alone. Such rows count this much of a sample.
_DOUBTFUL = 0.1
_USUAL_SHARE = 0.1  # of the samples that end early, from which on that is no accident


class Marked(NamedTuple):
    """A row with the kind of each cell."""

    number: int
    cells: list[str]
    kinds: str

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].partition(" ")[0] == "#"

    @property
    def is_rule(self) -> bool:
        return bool(_RULE.fullmatch("".join(self.cells).replace(" ", "")))

    @property
    def value_count(self) -> int:
        """TRUE among texts is no value: a column may be named so."""
        count = self.kinds.count(NUMBER) + self.kinds.count(TIME)
        return count if TEXT in self.kinds else count + self.kinds.count(FLAG)

    @property
    def is_text(self) -> bool:
        return TEXT in self.kinds and not self.value_count

    @property
    def is_labelled(self) -> bool:
        """Whether a text comes first."""
        return self.kinds.lstrip(EMPTY).startswith(TEXT)

    @property
    def extent(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell.strip()), default=0)


def marked(row: Row, is_mark: Callable[[str], bool]) -> Marked:
    """`is_mark` tells the marks for a missing value."""
    if row.cells and row.cells[0].startswith("# "):
        return Marked(*row, "".join(TEXT if cell.strip() else EMPTY for cell in row.cells))
    return Marked(*row, "".join([NUMBER if is_number(cell) else _kind(cell, is_mark) for cell in row.cells]))


def _kind(cell: str, is_mark: Callable[[str], bool]) -> str:
    cell = cell.strip()
    if is_mark(cell) or _RULE.fullmatch(cell):
        return EMPTY
    if is_value(cell):
        return TIME if spells_time(cell) else NUMBER
    if SPREADSHEET_ERROR.fullmatch(cell):
        return NUMBER  # it stands for one, and is refused when it is read
    return FLAG if is_flag(cell) else TEXT


def column_kinds(rows: Sequence[Marked]) -> list[Counter[str]]:
    """How often each column holds each kind. Absent cells are not counted."""
    columns = zip_longest(*(row.kinds for row in rows), fillvalue="")
    return [Counter("".join(column)) for column in columns]


class Shape(NamedTuple):
    """What the samples of a table look like."""

    kinds: str  # the commonest in each column; EMPTY only if there is no other
    is_labelled: bool
    shortest: int  # the fewest cells that a whole sample has

    @property
    def filled(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind != EMPTY]

    @property
    def valued(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in VALUES]

    def misplaced_texts(self, row: Marked) -> list[str]:
        """Those that stand where the samples have values."""
        return [row.cells[i] for i in self.valued if row.kinds[i : i + 1] == TEXT]

    def fits(self, row: Marked) -> bool:
        if not row.value_count or len(row.cells) < self.shortest:
            return False
        if not row.is_labelled:
            return True
        reaches_further = len(row.kinds.rstrip(EMPTY + TEXT)) > len(self.kinds)
        return self.is_labelled and not reaches_further and not self.misplaced_texts(row)


def shape_of(samples: Sequence[Marked]) -> Shape:
    kinds = ""
    for counts in column_kinds(samples):
        commonest = max(VALUES + TEXT, key=counts.__getitem__)
        kinds += commonest if counts[commonest] else EMPTY
    lengths = Counter(len(row.cells) for row in samples)
    usual = [length for length, count in lengths.items() if count >= max(2, _USUAL_SHARE * len(samples))]
    is_labelled = 2 * sum(row.is_labelled for row in samples) > len(samples)
    return Shape(kinds, is_labelled, min(usual, default=max(lengths, default=0)))


def alike_rows(rows: Sequence[Marked]) -> list[list[int]]:
    """The positions of rows with values, in groups that have one length and no row of text between them."""
    groups = defaultdict(list)
    texts = 0
    for i, row in enumerate(rows):
        if row.value_count:
            groups[texts, len(row.cells), row.is_labelled].append(i)
        elif row.is_text and not row.is_comment:
            texts += 1
    return list(groups.values())


def largest_group(rows: Sequence[Marked]) -> list[int]:
    """The rows that are likeliest to be samples. Of two equal groups it is the lower, as settings come first."""

    def weight(group: list[int]) -> float:
        doubts = rows[group[0]].is_labelled + (len(group) == 1 and group[0] < len(rows) - 1)
        return sum(rows[i].value_count for i in group) * _DOUBTFUL**doubts

    return max(reversed(alike_rows(rows)), key=weight, default=[])
