"""With NUMBA_DISABLE_JIT=1 the kernels run as Python, and give what they give when compiled."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose
from without_jit import RUNS


def test_interpreted_kernels_equal_compiled_ones_and_warn_of_nothing(tmp_path):
    folder = Path(__file__).parent
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(folder.parent)]))
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": path}
    line = [sys.executable, folder / "without_jit.py", tmp_path / "results"]
    child = subprocess.run(line, env=environment, capture_output=True, encoding="utf-8")
    assert (child.returncode, child.stderr) == (0, "")

    results, warnings, compiled = pickle.loads((tmp_path / "results").read_bytes())
    assert not compiled
    assert warnings == []
    for name, run in RUNS.items():
        for interpreted, expected in zip(results[name], run(), strict=True):
            assert_allclose(interpreted, expected, rtol=1e-8, atol=1e-10, err_msg=name)
