"""Logs whose readings come with a standard deviation, or late."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am
from arrival_mhe.benchmarks.described import describe
from arrival_mhe.cli.tune import tune
from arrival_mhe.files.filtering import LogFilter

CONSTANT = "A = 1\nC = [[1], [1]]\nQ = 0\nR = 4\ndt = 1"
DRIFTING = "A = -0.3\nB = 1\nC = [[1], [1]]\nQ_density = 0.5\nR = 4\ndt = 1\ncontinuous = true"


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def filtered(log, columns, model=CONSTANT, live=False):
    Path("model.toml").write_text(
        f'[model]\n{model}\n[estimator]\nhorizon = 3\n[columns]\ntime = "t"\noutputs = ["a", "b"]\n{columns}'
    )
    work = LogFilter(am.read_model("model.toml"), details=True)
    list(work.filter(io.BytesIO(log.encode()), sink := io.StringIO(), live))
    return pd.read_csv(io.StringIO(sink.getvalue())), work.summary()


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("given", ['{b = "s"}', '{y2 = "s"}', '["", "s"]', '["", 3]'])
def test_a_constant_is_the_mean_weighted_by_the_reported_precisions(given, live):
    log = "t,a,b,s\n0,1,2,0.5\n1,3,4,\n2,5,,0\n2,,6,0.1\n"
    out, _ = filtered(log, f"output_std = {given}", live=live)
    precisions = 1 / np.array([1, 4, 0.25, 4, 4, 4, 0.01])
    assert out.x1.iloc[-1] == pytest.approx(np.average(np.arange(7), weights=precisions))
    assert out.x1_std.iloc[-1] == pytest.approx(precisions.sum() ** -0.5)


def test_outputs_may_share_a_column():
    out, _ = filtered("t,a,b,s\n0,1,2,0.5\n", 'output_std = {a = "s", b = "s"}')
    assert out.x1[0] == pytest.approx(12 / 9)


@pytest.mark.parametrize(
    ("given", "cell", "message"),
    [
        ('{b = "s"}', "-1", "row 2, column 's'.*positive"),
        ('{b = "s"}', "0", "row 2, column 's'.*positive"),
        ('{c = "s"}', "1", "output in output_std"),
        ('{b = "s", y2 = "s"}', "1", "twice"),
        ('"s"', "1", "each of the 2 outputs"),
        ("{b = 0.5}", "1", "header names"),
        ('{b = "sigma"}', "1", "sigma"),
    ],
)
def test_what_is_refused(given, cell, message):
    with pytest.raises(ValueError, match=message):
        filtered(f"t,a,b,s\n0,1,2,{cell}\n", f"output_std = {given}")


def test_tune_and_study_refuse_it():
    Path("log.csv").write_text(log := "t,a,b,s\n0,1,2,0.5\n")
    filtered(log, 'output_std = {b = "s"}')
    with pytest.raises(ValueError, match="output_std"):
        tune("model.toml", "log.csv")
    with pytest.raises(ValueError, match="output_std"):
        describe("model.toml", log=Path("log.csv"))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("hold", ["true", "false"])
def test_late_rows_land_at_their_own_times(live, hold):
    columns = f'inputs = ["u"]\noutput_std = {{b = "s"}}\nhold_inputs = {hold}'
    first = "t,a,b,s,u\n0,1,,,1\n1,2,,,-1\n"
    late = first + "2,3,,,2\n1.25,,5,0.2,\n2,,2,,2\n1,,1,0.3,9\n3,4,,,0\n"
    in_order = first + "1,,1,0.3,-1\n1.25,,5,0.2,-1\n2,3,2,,2\n3,4,,,0\n"
    out, summary = filtered(late, columns, DRIFTING, live)
    expected, _ = filtered(in_order, columns, DRIFTING)
    assert out.t.tolist() == ([0, 1, 2, 2, 2, 2, 3] if live else [0, 1, 2, 3])
    assert_allclose(out[["x1", "x1_std"]][-2:], expected[["x1", "x1_std"]][-2:])
    assert summary.endswith(
        "1 rows merged with an earlier one of the same time; 2 late rows taken at their own times"
    )
    assert "skipped" not in summary


def test_a_row_that_is_older_than_the_window_ends_the_run():
    log = "t,a,b,u\n" + "".join(f"{k},1,1,0\n" for k in range(8)) + "1.5,1,1,0\n"
    with pytest.raises(ValueError, match=r"(?s)longer horizon.*row 10 of the log, where time goes back"):
        filtered(log, 'inputs = ["u"]', DRIFTING)
