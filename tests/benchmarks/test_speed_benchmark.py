"""The benchmark runs and checks its answers. Nothing here looks at a time."""

import os

import numpy as np
import pytest

from arrival_mhe.benchmarks.plants.linear import rao
from arrival_mhe.benchmarks.speed import SUITES, hpipm, races
from arrival_mhe.benchmarks.speed.hpipm import bare_hpipm
from arrival_mhe.benchmarks.speed.hpipm_library import VARIABLE
from arrival_mhe.benchmarks.speed.peers import Windows
from arrival_mhe.benchmarks.speed.startup import startup
from arrival_mhe.benchmarks.speed.timing import Runner, race


@pytest.mark.parametrize(
    "suite",
    [
        name
        for name in SUITES
        if name not in ("sizes", "slow-samples", "column", "advanced-column", "startup")
    ],
)
def test_a_suite_runs_and_its_peers_agree(suite):
    assert all(len(result.timings) > 1 for result in list(races([suite], effort=0.002)))


def test_a_peer_with_another_answer_is_refused():
    runners = {"ours": Runner(float, float), "theirs": Runner(lambda k: k + 0.01, float)}
    with pytest.raises(ValueError, match=r"theirs is 1\.0e-02 from"):
        race("test", runners, range(5), 0)


def test_without_acados_its_suite_says_how_to_get_it(monkeypatch):
    monkeypatch.delenv("ACADOS_SOURCE_DIR", raising=False)
    results = list(races(["acados"], effort=0.002))
    assert [[timing.name for timing in result.timings] for result in results] == [["ekf", "moments"]] * 2
    assert all("ACADOS_SOURCE_DIR" in result.note for result in results)


@pytest.mark.skipif(VARIABLE not in os.environ, reason=f"HPIPM has no package, and {VARIABLE} names no build")
def test_hpipm_reaches_our_optimum_with_state_bounds():
    plant = rao()
    windows = Windows(plant.model, 6, plant.trial(0).Y[:30], ([-np.inf, 0.0], [np.inf, 1.0]))
    runners, _ = bare_hpipm(windows)
    ours = Runner(windows.estimates.__getitem__, np.array)
    _, theirs = race("test", {"ours": ours} | runners, range(24), 0).timings
    assert windows.active > 0.1 and theirs.difference is not None


def test_without_hpipm_the_note_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr(hpipm, "library", lambda: None)
    runners, note = bare_hpipm(None)
    assert not runners and VARIABLE in note


def test_start_up_is_timed_with_a_cache_that_is_empty_only_at_first(tmp_path):
    log = tmp_path / "log"
    program = f"""
import os
cache = os.environ["NUMBA_CACHE_DIR"]
open({str(log)!r}, "a").write(str(len(os.listdir(cache))))
open(cache + "/kernel", "w")
"""
    (result,) = startup(0.4, program)
    assert len(result.timings) == 2
    assert log.read_text() == "011"
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        list(startup(0.4, "1 / 0"))
