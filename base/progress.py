"""Tell the user that long work is under way. All of it goes to standard error."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from numba.core import event

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
_PATIENCE = 2.0  # seconds before a bar appears unasked


def progress_bar(show: bool = True) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:  # a line of text, since rich's own display there needs ipywidgets
        console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    visible = show and console.is_terminal
    return Progress(console=console, transient=True, disable=not visible, redirect_stdout=False)


def track(items: Sequence[Item], description: str, show: bool | None = None) -> Iterator[Item]:
    """Iterate with a progress bar. By default the bar appears once the work proves slow."""
    deadline = time.monotonic() + _PATIENCE

    def needs_bar() -> bool:
        return time.monotonic() >= deadline if show is None else show

    done = 0
    while done < len(items) and not needs_bar():
        yield items[done]
        done += 1
    if done < len(items):
        with progress_bar() as bar:
            yield from bar.track(items[done:], total=len(items), completed=done, description=description)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """The first run pauses for numba, which would look like a hang."""

    given = False

    def on_start(self, compilation: event.Event) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("arrival_mhe"):
            self.given = True
            print(
                "arrival-mhe: compiling for this machine, which takes up to a minute, once", file=sys.stderr
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


compile_notice = _CompileNotice()
event.register("numba:compile", compile_notice)
