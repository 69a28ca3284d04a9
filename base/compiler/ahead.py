"""A first run compiles on a second core what it will need later.

A rehearsal is a module that, run as a program, calls its folder's kernels on a tiny problem and so leaves them in the
disk cache. Nothing else comes back from it. If it fails, or is never started, the kernels are compiled when called.
"""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import numba

_SWITCH = "ARRIVAL_MHE_COMPILE_AHEAD"
_PATIENCE = 120.0  # seconds; several times what a rehearsal takes


class Rehearsals:
    """Nothing is started until some kernel has to be compiled, so later runs pay nothing."""

    def __init__(self) -> None:
        self._expected: dict[str, str] = {}  # each rehearsal's module, by its folder
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._reached: set[str] = set()  # folders of which a kernel has been asked for
        atexit.register(self.stop)

    def expect(self, rehearsal: str) -> None:
        """Say that the kernels in this module's folder will probably be called."""
        folder = _folder(rehearsal)
        if folder not in self._reached and folder not in self._running:
            self._expected[folder] = rehearsal

    def start(self) -> None:
        """This process is about to compile something else."""
        while self._expected:
            folder, rehearsal = self._expected.popitem()
            if _may_start():
                with suppress(OSError):
                    self._running[folder] = _started(rehearsal)

    def wait_for(self, module: str) -> None:
        """This process is about to look on the disk for a kernel of this module."""
        folder = _folder(module)
        self._reached.add(folder)
        self._expected.pop(folder, None)
        if (process := self._running.pop(folder, None)) is not None:
            _end(process, _PATIENCE)

    def stop(self) -> None:
        while self._running:
            _, process = self._running.popitem()
            _end(process, 0.0)


def perform(rehearse: Callable[[], None]) -> NoReturn:
    """As a rehearsal's program. To free numba's garbage, on the way or at the end, would keep the estimator waiting."""
    gc.disable()
    rehearse()
    os._exit(0)


def _folder(module: str) -> str:
    return module.rpartition(".")[0]


def _may_start() -> bool:
    from loky import cpu_count  # which knows a container's limit

    # In a frozen or embedding application, the executable is that application.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    is_worker = multiprocessing.current_process().name != "MainProcess"  # its fellows have the other cores
    return os.environ.get(_SWITCH) != "0" and is_python and not is_worker and cpu_count() > 1


def _started(rehearsal: str) -> subprocess.Popen[bytes]:
    """It imports from where we do, and shares our cache."""
    settings = {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        "NUMBA_CACHE_DIR": numba.config.CACHE_DIR,
        _SWITCH: "0",
    }
    return subprocess.Popen(
        [sys.executable, "-P", "-m", rehearsal],
        env=os.environ | settings,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )


def _end(process: subprocess.Popen[bytes], patience: float) -> None:
    """Also at Ctrl-C. numba renames a file into the cache only when it is whole."""
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(patience)
    finally:
        process.kill()
        process.wait()


rehearsals = Rehearsals()
