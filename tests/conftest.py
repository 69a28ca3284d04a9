import os
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    if not os.environ.get("ARRIVAL_MHE_DATA"):
        pytest.skip("set ARRIVAL_MHE_DATA to the folder of measured logs")
    return Path(os.environ["ARRIVAL_MHE_DATA"])


@pytest.fixture
def command(tmp_path):
    """Run arrival-mhe in an empty folder."""

    def run(*arguments, **options):
        line = [sys.executable, "-m", "arrival_mhe.cli", *map(str, arguments)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, encoding="utf-8", **options)

    return run
