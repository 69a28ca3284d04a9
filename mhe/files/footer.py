"""Rows that are unlike a table's samples, and so may stand below it."""

import re
from collections.abc import Sequence

from arrival_mhe.files.layout import Layout
from arrival_mhe.files.shapes import EMPTY, TEXT, Marked

_SUMMARY = re.compile(
    r"\W*(mean|av(era)?ge?|median|m(in|ax)(imum)?|sum|summe|totals?|count|st(an)?d\w*|r?sd|mittel\w*|end)\b",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[:=]|\w \w")


class FooterSigns:
    """Tells legends and summaries from samples, damaged ones included. A whole sample has `shortest` cells."""

    def __init__(self, layout: Layout, time: Sequence[int], shortest: int) -> None:
        self._shape = layout.shape._replace(shortest=shortest)
        self._width = max(len(layout.names), len(layout.shape.kinds))
        self._time = time
        self._headings = {tuple(row.cells) for row in layout.above if row.is_labelled}

    def starts_footer(self, row: Marked, after_blank: bool) -> bool:
        if row.is_rule or tuple(row.cells) in self._headings:
            return True
        is_lone = row.extent == 1 < self._width
        if after_blank:
            is_foreign = row.is_labelled or self._lacks_time(row) or self._is_key(row)
            return not self.is_sample(row) and (is_foreign or is_lone)
        if not row.is_labelled:
            return False
        if len(row.cells) < self._shape.shortest or row.extent > self._width:
            return True
        if self._shape.is_labelled and not self._lacks_time(row):
            return False
        misplaced = self._shape.misplaced_texts(row)
        is_prose = not row.value_count and (is_lone or any(map(_PROSE.search, misplaced)))
        is_title = len(set(misplaced)) > max(2, row.value_count)
        return is_prose or is_title or self._is_summary(row)

    def is_sample(self, row: Marked) -> bool:
        return self._shape.fits(row) and not (
            self._lacks_time(row) or self._is_summary(row) or self._is_key(row)
        )

    def may_have_readings(self, row: Marked) -> bool:
        if not row.value_count:
            return False
        return self._shape.fits(row) or 2 * row.value_count >= row.kinds.count(TEXT)

    def _lacks_time(self, row: Marked) -> bool:
        return any(row.kinds[i : i + 1] in (EMPTY, "") for i in self._time)

    def _is_summary(self, row: Marked) -> bool:
        return row.is_labelled and bool(_SUMMARY.match(next(cell for cell in row.cells if cell.strip())))

    def _is_key(self, row: Marked) -> bool:
        """A code and its meaning, such as "1,good", below a wider table."""
        return row.extent == 2 < len(self._shape.valued) and bool(self._shape.misplaced_texts(row))
