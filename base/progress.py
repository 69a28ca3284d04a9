"""Tell the user that long work is under way. All of it goes to standard error.

A terminal gets a bar. A file or a pipe gets a line now and then, and none if the work is soon done.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from numba.core import event

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
_PATIENCE = 2.0  # seconds before a bar appears unasked


def progress_bar(show: bool = True) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    from arrival_mhe.base.progress_lines import ProgressLines

    console = Console(stderr=True)
    if console.is_jupyter:  # a line of text, since rich's own display there needs ipywidgets
        console = Console(stderr=True, force_jupyter=False, force_terminal=True)
    if show and not console.is_interactive:
        return ProgressLines(console=console, disable=True)
    return Progress(console=console, transient=True, disable=not show, redirect_stdout=False)


@contextmanager
def counting(total: int, description: str, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """A function to call with how much is done, for work that goes on by leaps. `show` is as for `track`."""
    deadline = time.monotonic() + _PATIENCE
    update: Callable[..., None] | None = None
    with ExitStack() as stack:

        def report(done: int) -> None:
            nonlocal update
            if update is None and (time.monotonic() >= deadline if show is None else show):
                bar = stack.enter_context(progress_bar())
                update = partial(bar.update, bar.add_task(description, total=total, completed=done))
            if update is not None:
                update(completed=done)

        yield report


def track(items: Sequence[Item], description: str, show: bool | None = None) -> Iterator[Item]:
    """Iterate with a progress bar. By default the bar appears once the work proves slow."""
    with counting(len(items), description, show) as report:
        for done, item in enumerate(items):
            report(done)
            yield item
        report(len(items))


@contextmanager
def ticking(description: str) -> Iterator[Callable[[], None]]:
    """A function to call at each step of work whose length is not known. The bar appears once it proves slow."""
    deadline = time.monotonic() + _PATIENCE
    advance: Callable[[], None] | None = None
    with ExitStack() as stack:

        def tick() -> None:
            nonlocal advance
            if advance is None and time.monotonic() >= deadline:
                bar = stack.enter_context(progress_bar())
                advance = partial(bar.advance, bar.add_task(description, total=None))
            if advance is not None:
                advance()

        yield tick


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
