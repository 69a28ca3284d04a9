"""Which rows below the header are samples. A row with readings is never passed over in silence."""

import statistics
import warnings
from collections.abc import Callable, Sequence

from arrival_mhe.files.alignment import may_split_a_number
from arrival_mhe.files.cells import is_value
from arrival_mhe.files.footer import FooterSigns
from arrival_mhe.files.layout import Layout
from arrival_mhe.files.rows import MAX_PREAMBLE, Row
from arrival_mhe.files.shapes import EMPTY, SPREADSHEET_ERROR, TEXT, Marked, marked


class Body:
    """Rows that are unlike the samples are held back: only what follows shows whether the table has ended."""

    def __init__(
        self,
        layout: Layout,
        delimiter: str,
        time: Sequence[int],
        read: Sequence[int],
        is_mark: Callable[[str], bool],
    ) -> None:
        self.has_ended = False
        self._layout = layout
        self._shape = layout.shape
        self._width = len(layout.names)
        self._delimiter = delimiter  # empty for a workbook, which leaves out the empty cells that end a row
        self._time = time
        self._used = [*time, *read]
        self._is_mark = is_mark
        shortest = layout.shape.shortest
        # There a short row that starts with a text may be a sample.
        if layout.shape.is_labelled or not delimiter:
            shortest = next(length for length in range(self._width + 1) if self.is_whole(length))
        self._signs = FooterSigns(layout, time, shortest)
        self._usual_length = statistics.median_low([len(row.cells) for row in layout.samples] or [0])
        self._empty: list[int] = []  # rows that are samples only if more data follow
        self._held: list[Marked] = []
        self._after_blank = False  # whether the latest row, or the first that is held, came after a blank one
        self._has_samples = False
        self._warned: set[str] = set()

    @property
    def is_waiting(self) -> bool:
        """Whether earlier rows bear on what the next one is."""
        return bool(self._held or self._empty or self._after_blank)

    def samples(self, batch: list[Row]) -> list[Row]:
        """The samples among these rows and those held back, each with a cell for every column."""
        samples: list[Row] = []
        for row in batch:
            if self._held:
                samples += self._follow_held(marked(row, self._is_mark))
                if self.has_ended:
                    break
            elif self._has_samples and self._may_start_footer(row):
                self._held.append(marked(row, self._is_mark))
            else:
                samples += self._taken(row)
        return samples

    def accept(self, rows: Sequence[Row]) -> bool:
        """Whether these rows, were they to come next, would all be samples as they are."""
        for row in rows:
            is_blank = not any(map(str.strip, row.cells))
            if is_blank or row.cells[0].startswith("#") or self._may_start_footer(row):
                return False
        self._has_samples = True
        return True

    def is_whole(self, length: int) -> bool:
        """Whether a row with this many cells has lost none."""
        if length >= self._width or not self._delimiter:
            return True
        if self._shape.shortest and length >= self._shape.shortest:  # the last columns are optional
            return True
        # Between spaces, nothing shows which cell is the absent one.
        return self._delimiter != " " and length > max(self._used, default=0)

    def finish(self) -> None:
        """What is still held stands below the table."""
        doubtful = list(filter(self._signs.may_have_readings, self._held))
        if self._held and not self._after_blank and self._width == 1:
            doubtful = self._held
        if doubtful and not self.has_ended:
            warnings.warn(
                f"the table was taken to end above row {self._held[0].number}; "
                f"what follows was skipped, such as row {doubtful[0].number}: {doubtful[0].cells[:8]}",
                stacklevel=2,
            )

    def _may_start_footer(self, plain: Row) -> bool:
        cells = plain.cells
        if not cells or self._is_comment(cells) or self._is_outer_level(cells):
            return False
        is_usual = cells[0][:1].isdigit() and len(cells) >= self._shape.shortest
        if is_usual and not self._after_blank:  # which spares most rows a closer look
            return False
        row = marked(plain, self._is_mark)
        return not row.is_blank and self._signs.starts_footer(row, self._after_blank)

    def _follow_held(self, row: Marked) -> list[Row]:
        """Hold this row too. If it shows that the table goes on, return the samples."""
        if not self._signs.is_sample(row) and len(self._held) < MAX_PREAMBLE:
            self._held.append(row)
            return []
        held, self._held = self._held, []
        titles = [other for other in held if other.is_text and len(set(other.cells) - {""}) > 1]
        if any(self._repeats_names(other) for other in held):
            self._warn_once(
                "header",
                f"rows {held[0].number} to {row.number - 1} repeat the header; such rows are skipped",
            )
            held, self._empty = [], []
        elif (
            titles
            and self._after_blank
            and (titles[-1].extent >= row.extent or not self._signs.is_sample(row))
        ):
            self.has_ended = True
            warnings.warn(
                f"another table starts at row {titles[0].number} and was not read; "
                "to read that one, name its columns or save it alone",
                stacklevel=2,
            )
            return []
        return [sample for other in (*held, row) for sample in self._taken(Row(other.number, other.cells))]

    def _repeats_names(self, row: Marked) -> bool:
        names = {name for name in self._layout.names if name}
        return bool(names) and names <= {" ".join(cell.lstrip("# ").split()) or cell for cell in row.cells}

    def _taken(self, row: Row) -> list[Row]:
        """The samples that a row within the table makes. Without times, dropping an empty one would close a gap."""
        number, cells = row
        self._after_blank = not any(map(str.strip, cells))
        if self._after_blank:
            if not self._time and (len(cells) > 1 or self._width == 1 or not self._delimiter):
                self._empty.append(number)
            return []
        if cells[0].startswith("#") and self._is_comment(cells):
            return []
        if self._layout.columns.indent and self._is_outer_level(cells):
            self._warn_once(
                "outline", f"row {number} is indented less than the samples; such rows are skipped"
            )
            return []
        if len(cells) != self._width:
            row = Row(number, self._fitted(row))
        for i in self._layout.columns.spacers:
            if row.cells[i].strip():
                raise ValueError(
                    f"row {number} fills column {i}, which the header leaves out; name every column"
                )
        self._has_samples = True
        if not self._empty:
            return [row]
        self._warn_once("empty", f"row {self._empty[0]} is empty; such rows count as samples not measured")
        gaps, self._empty = [Row(empty, [""] * self._width) for empty in self._empty], []
        return [*gaps, row]

    def _is_outer_level(self, cells: list[str]) -> bool:
        return any(map(str.strip, cells[: self._layout.columns.indent]))

    def _is_comment(self, cells: list[str]) -> bool:
        """As opposed to a sample that starts with #NAME?, ##### or a label such as #12."""
        if not cells[0].startswith("#"):
            return False
        if self._is_mark(cells[0]) or SPREADSHEET_ERROR.fullmatch(cells[0].strip()):
            return len(cells) < min(self._width, self._shape.shortest or self._width)
        labelled = 0 not in self._used and not cells[0].startswith("# ")
        return not (labelled and any(map(is_value, cells[1:])))

    def _fitted(self, row: Row) -> list[str]:
        cells, width = row.cells, self._width
        has_surplus = any(map(str.strip, cells[width:])) and not self._ends_in_remark(row)
        if has_surplus or not self.is_whole(len(cells)):
            raise ValueError(
                f"row {row.number} has {len(cells)} cells where {width} are expected: {cells[:8]}. {self._cause(row)}"
            )
        if self._delimiter and len(cells) <= max(self._used, default=0) and len(cells) < self._usual_length:
            self._warn_once(
                "short", f"row {row.number} ends early; its last cells were taken as not measured"
            )
        return cells[:width] + [""] * (width - len(cells))

    def _ends_in_remark(self, row: Row) -> bool:
        """Whether the cells beyond the header are a remark, and have not been pushed there by a split number."""
        kinds = marked(row, self._is_mark).kinds
        last = self._width - 1
        if last in self._shape.valued:
            return kinds[last + 1 :].lstrip(EMPTY).startswith(TEXT) and kinds[last] != TEXT
        return kinds[last] == TEXT and last not in self._used  # a remark with separators in it

    def _cause(self, row: Row) -> str:
        if marked(row, self._is_mark).is_labelled and not self._shape.is_labelled:
            return "It is no sample, yet stands within the table; delete it, or start it with #"
        if len(row.cells) < self._width:
            return "The line is cut off or has lost a cell; complete it or delete it"
        if may_split_a_number(row.cells, self._delimiter):
            return (
                "Look for decimal commas in a comma-separated file, or for two lines that have run together"
            )
        return "Look for two lines that have run together, or name the further columns in the header"

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            warnings.warn(message, stacklevel=2)
        self._warned.add(topic)
