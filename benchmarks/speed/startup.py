"""The README's example in a new process, as after a fresh install and as on any later day."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np

from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.speed.timing import Race, Timing

_EXAMPLE = """
import numpy as np
import arrival_mhe as am

model = am.LinearModel(A=0.9, C=1, Q=1, R=0.25)
mhe = am.MHE(model, horizon=2, x0=0, P0=1, w_bounds=(0, None), x_bounds=(0, 10))
for y in [0.1, -0.3, 2.4, np.nan, 1.6]:
    estimate = mhe.step(y)
    print(estimate.x, np.sqrt(estimate.P[0]), estimate.status)
"""
_LATER_RUNS = 5


def startup(effort: float, program: str = _EXAMPLE) -> Iterator[Race]:
    title = "The README's example in a new process, imports included"
    runs = range(1 + max(round(_LATER_RUNS * effort), 1))
    with tempfile.TemporaryDirectory() as cache:
        first, *later = [_seconds(program, cache) for _ in track(runs, title)]
    timings = [
        Timing("later runs", float(np.median(later)), max(later)),
        Timing("the first run, which compiles", first, first),
    ]
    yield Race(title, timings)


def _seconds(program: str, cache: str) -> float:
    began = time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"the example failed, so its time means nothing:\n{run.stderr}")
    return time.perf_counter() - began
