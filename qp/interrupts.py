"""Let Ctrl-C out of libraries that take it for a failed solve."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """What Python's handler of SIGINT raises within the block is raised from it, whoever catches it on the way."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    raised: list[BaseException] = []

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            raise

    try:
        signal.signal(signal.SIGINT, remember)
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is remember:  # a handler may have put another in its place
            signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None
