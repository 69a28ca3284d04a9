"""The benchmark runs and checks its answers. Nothing here looks at a time."""

import pytest

from arrival_mhe.benchmarks.speed import SUITES, races
from arrival_mhe.benchmarks.speed.timing import Runner, race


@pytest.mark.parametrize(
    "suite", [name for name in SUITES if name not in ("sizes", "column", "advanced-column")]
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
