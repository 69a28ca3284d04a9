"""Progress as plain lines, for a standard error that is a file or a pipe."""

import sys
import time
from typing import Any

from rich.progress import Progress, Task, TaskID

FIRST_LINE = 3.0  # seconds into the work
_LONGEST_SILENCE = 60.0  # seconds. Up to that, each silence is as long as the work so far


class ProgressLines(Progress):
    """It draws no bar, and writes a line when a task moves on after a silence."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._began = time.monotonic()
        self._next_line = self._began + FIRST_LINE

    def stop(self) -> None:
        """There is no bar to end with a new line."""

    def advance(self, task_id: TaskID, advance: float = 1) -> None:
        super().advance(task_id, advance)
        self._report(task_id)

    def update(self, task_id: TaskID, **changes: Any) -> None:
        super().update(task_id, **changes)
        self._report(task_id)

    def _report(self, task_id: TaskID) -> None:
        now = time.monotonic()
        if now >= self._next_line:
            elapsed = now - self._began
            self._next_line = now + min(elapsed, _LONGEST_SILENCE)
            task = next(task for task in self.tasks if task.id == task_id)
            print(
                f"{task.description}: {_share_done(task)} after {elapsed:.0f} s", file=sys.stderr, flush=True
            )


def _share_done(task: Task) -> str:
    return f"{task.percentage:.0f}%" if task.total else f"{task.completed:,.0f} steps"
