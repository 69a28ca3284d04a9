"""Which name stands over which cell, where a header and its samples differ in length."""

import re
import warnings
from typing import NamedTuple

from arrival_mhe.files.shapes import EMPTY, TEXT, TIME, VALUES, Marked, Shape

_REMARK_NAME = re.compile(r"(comment|remark|note|event|message)s?", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")


class Alignment(NamedTuple):
    names: list[str]
    spacers: tuple[int, ...] = ()  # empty columns that the header leaves out
    indent: int = 0  # leading columns that only the totals of a step or a cycle fill


def aligned(
    heading: Marked,
    others: list[Marked],
    samples: list[Marked],
    shape: Shape,
    delimiter: str,
    by_position: bool,
) -> Alignment:
    """`others` are the header's further rows."""
    names = _names(heading, shape, delimiter)
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    extent = _usual_extent(samples)
    if delimiter == " " and len(names) > len(shape.kinds) > 0:
        return Alignment(_rejoined(names, heading.number, len(shape.kinds), by_position))
    if extent <= len(names):
        return Alignment(names, indent=_indent(names, others, samples, shape))
    refuse_split_numbers(heading, samples, delimiter)
    spacers = [
        i for i in range(extent) if not any(row.cells[i].strip() for row in samples if i < len(row.cells))
    ]
    if len(spacers) == extent - named:
        names = names[:named]
        for i in spacers:
            names.insert(i, "")
        return Alignment(names, tuple(spacers))
    if delimiter == " " and extent == named + 1 and (date := shape.kinds.find(2 * TIME)) >= 0:
        # A space between the date and the clock.
        return Alignment([*names[: date + 1], "", *names[date + 1 :]])
    if by_position or heading.is_comment:
        return Alignment([""] * len(shape.kinds))
    raise ValueError(
        f"row {heading.number} has {named} names for {extent} columns, so it is not clear which is which. "
        "Name every column, or give the columns by position"
    )


def _names(heading: Marked, shape: Shape, delimiter: str) -> list[str]:
    names = [" ".join(name.split()) for name in heading.cells]
    names[0] = names[0].lstrip("# ") or names[0]
    # A lone # starts a comment, as in "# a b", or it names a column of row numbers.
    numbers_rows = len(names) <= len(shape.kinds) or (shape.kinds.startswith("nt") and delimiter != " ")
    if len(names) > 1 and re.fullmatch("#+|[%~]", names[0]) and not numbers_rows:
        return names[1:]
    return names


def _usual_extent(samples: list[Marked]) -> int:
    """How far the values of most samples reach. A text behind them is a remark, and needs no name."""
    extents = sorted(len(row.kinds.rstrip(EMPTY + TEXT)) for row in samples)
    return extents[len(extents) // 2] if extents else 0


def _rejoined(words: list[str], number: int, width: int, by_position: bool) -> list[str]:
    """Names between spaces, where "Level (m)" has come apart."""
    names = re.split(r" (?![\[(])", " ".join(words))
    if len(names) == width or (len(names) == width + 1 and is_remark_name(names[-1])):
        return names
    if by_position:
        return [""] * width
    raise ValueError(
        f"row {number} has {len(names)} words for {width} columns, so it is not clear which is which. "
        "Write each name without spaces, or give the columns by position"
    )


def _indent(names: list[str], others: list[Marked], samples: list[Marked], shape: Shape) -> int:
    """In an outline, each level has a header row, and the samples' is indented furthest."""
    indent = next((i for i, name in enumerate(names) if name), 0)
    has_outer_level = any(row.kinds.startswith(2 * TEXT) for row in others)
    outer = [row for row in samples if "".join(row.cells[:indent]).strip()]
    differ = all(len(row.cells) != len(names) or row.kinds[indent:] != shape.kinds[indent:] for row in outer)
    return indent if has_outer_level and differ and 2 * len(outer) < len(samples) else 0


def is_remark_name(name: str) -> bool:
    return bool(_REMARK_NAME.fullmatch(name))


def warn_of_spacers(columns: Alignment, read: list[int]) -> None:
    """Behind an empty column, it is a guess that the header leaves out that one and not the last."""
    if shifted := [i for i in read if columns.spacers and i > columns.spacers[0] and columns.names[i]]:
        warnings.warn(
            f"the header has no name for the empty column {columns.spacers[0]}, "
            f"so {columns.names[min(shifted)]!r} was taken to be column {min(shifted)}",
            stacklevel=2,
        )


def warn_of_spare_names(names: list[str], shape: Shape) -> None:
    """If the samples lack a column that is not one of remarks, it need not be the last."""
    spare = [name for name in names[len(shape.kinds) :] if name and not is_remark_name(name)]
    if spare and shape.kinds:
        warnings.warn(
            f"the rows end before {spare[0]!r}; names and cells were matched from the left", stacklevel=2
        )


def may_split_a_number(cells: list[str], delimiter: str) -> bool:
    """Whether commas may stand both between these cells and within their numbers."""
    if delimiter != "," or any(re.fullmatch(r"[-+]?\d*\.\d+", cell.strip()) for cell in cells):
        return False
    return any(_SPLIT_NUMBER.fullmatch(",".join(cells[i : i + 2]).strip()) for i in range(len(cells) - 1))


def refuse_split_numbers(heading: Marked, samples: list[Marked], delimiter: str) -> None:
    """Under "t,y", the row "0,1,5" has a decimal comma. Taking "t,y" for a title would read y as 1."""
    if heading.cells[0].startswith(("#", "sep=")):
        return
    longer = [row for row in samples if any(kind in VALUES for kind in row.kinds[heading.extent :])]
    extent = max((row.extent for row in longer), default=0)
    could_be_halves = heading.extent > 1 or extent == 2
    could_be_halves &= not any(row.kinds[heading.extent : row.extent].strip(VALUES) for row in samples)
    if longer and could_be_halves and all(may_split_a_number(row.cells, delimiter) for row in longer):
        raise ValueError(
            f"row {heading.number} has {heading.extent} names for {extent} columns. Look for decimal commas in "
            "a comma-separated file. Name every column, or start the row with # if it is a title"
        )
