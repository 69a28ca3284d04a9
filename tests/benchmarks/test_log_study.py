"""The study of a measured log."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import arrival_mhe as am
from arrival_mhe.benchmarks import Log, Plant, Study, horizon_study, regressions
from arrival_mhe.benchmarks.accuracy import repeat
from arrival_mhe.benchmarks.study.findings import Cell
from arrival_mhe.cli import app

STORED = Path(__file__).parents[1] / "stored"
GRID = {"updaters": ["fixed", "ekf"], "horizons": [0, 2, 10], "with_baselines": False}


def two_gauges(unit=1.0):
    """The second gauge reads in the given unit."""
    model = am.LinearModel(
        np.diag([0.95, 0.5]),
        [1, 0],
        np.diag([1, unit]),
        Q=[0.01, 1],
        R=[1, unit**2],
        dt=2,
        input_names=["feed"],
        output_names=["level", "flow"],
    )
    _, Y, U, _ = Plant(model, inputs=np.sin(np.arange(300) / 9), samples=300).trial(0)
    return Log(model, Y, U)


def test_the_ranking_does_not_depend_on_the_channels_units():
    studies = [horizon_study(two_gauges(unit), **GRID) for unit in (1e-4, 1e4)]
    assert_allclose(*([cell.rmse for cell in study.cells] for study in studies))
    assert_allclose(studies[0].cell("FIE").rmse, 1.0)
    assert studies[0].best[:2] == studies[1].best[:2] == ("ekf", 0)
    assert studies[0].cell("fixed", 0).is_worse and studies[0].shortest_sufficient("fixed") != 0


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_a_frame_and_a_file_are_scored_as_run_takes_them(tmp_path):
    log = two_gauges()
    times = pd.date_range("2024-03-01", periods=300, freq="2min", name="time")
    frame = pd.DataFrame({"flow": log.Y[:, 1], "feed": log.U[:, 0], "level": log.Y[:, 0]}, times)
    frame = frame.drop(times[50:55])
    frame.iloc[::3, 0] = np.nan
    Y, U = frame[["flow", "level"]], frame[["feed"]]
    run = am.MHE(log.model, 2, arrival="fixed").run(Y, U, time_unit="min")
    expected = np.sqrt(np.nanmean((run.y - run.predicted)[10:] ** 2, axis=0))
    study = horizon_study(Log(log.model, Y, U, time_unit="min"), **GRID)
    assert_allclose(study.cell("fixed", 2).by_channel, expected)

    frame.to_csv(tmp_path / "log.csv")
    (tmp_path / "model.toml").write_text(
        "[model]\nA = [[0.95, 0], [0, 0.5]]\nB = [1, 0]\nC = [[1, 0], [0, 1]]\nQ = [0.01, 1]\nR = 1\ndt = 2\n"
        'input_names = ["feed"]\noutput_names = ["level", "flow"]\n[columns]\ntime = "time"\ntime_unit = "min"\n'
    )
    files = [str(tmp_path / name) for name in ("model.toml", "log.csv")]
    line = ["study", *files, "--updaters", "fixed", "--horizons", "2", "--out", str(tmp_path)]
    assert "level in" in CliRunner().invoke(app, line).stdout
    saved = pd.read_csv(tmp_path / "study.csv").set_index("name")
    assert_allclose(saved.loc["fixed", ["rmse_level", "rmse_flow"]].astype(float), expected)


@pytest.mark.parametrize(
    ("error", "is_worse", "horizon", "words"),
    [
        (1.05, False, 1, "within noise"),
        (1.05, True, 5, "the least of any"),
        (1.005, True, 1, "within 1%"),
        (2.0, False, 5, "the least of any"),
    ],
)
def test_the_shortest_window_that_is_as_good_as_the_best(error, is_worse, horizon, words):
    cells = [
        Cell("FIE", None, 3.0, 0, 0, 0, 0, 0),
        Cell("a", 1, error, 0, 0, 0, 0, 0, is_worse=is_worse),
        Cell("a", 5, 1.0, 0, 0, 0, 0, 0, is_worse=False),
    ]
    study = Study("", "error", [0], cells, {"channels": {"names": ["y"]}}, {})
    assert study.best.horizon == horizon and words in study.recommendation


def test_no_tie_trails_a_window_that_is_surely_worse():
    row = zip([1, 2, 5], [1.08, 1.04, 1.0], [False, True, False], strict=True)
    cells = [Cell("a", N, error, 0, 0, 0, 0, 0, is_worse=is_worse) for N, error, is_worse in row]
    assert Study("", "error", [0], cells, {"channels": {"names": ["y"]}}, {}).best.horizon == 5


def test_a_log_in_another_unit_of_time_is_warned_of():
    log = two_gauges()
    with pytest.warns(UserWarning, match="apart"):
        horizon_study(Log(log.model, log.Y[:30], log.U[:30], t=12.0 * np.arange(30)), **GRID)


def test_a_baseline_of_format_1_compares_in_the_channels_own_units():
    baseline = Study.load(STORED / "study-1-log.json")
    study = repeat(baseline, two_gauges(100.0))
    assert regressions(study, baseline, 1e-6) == []
    stricter = replace(baseline, cells=[cell._replace(rmse=0.97 * cell.rmse) for cell in baseline.cells])
    assert len(regressions(study, stricter)) == len(baseline.cells)


def test_format_2_opens_whole(tmp_path):
    baseline = Study.load(STORED / "study-2.json")
    assert regressions(repeat(baseline, two_gauges(100.0)), baseline, 1e-6) == []
    baseline.to_json(tmp_path / "again.json")
    again, stored = (
        json.loads(file.read_text()) for file in (tmp_path / "again.json", STORED / "study-2.json")
    )
    assert again["cells"] == stored["cells"] and again["settings"] == stored["settings"]
