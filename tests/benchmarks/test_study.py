import json
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from systems import filterpy_run, rao_trial, scalar
from typer.testing import CliRunner

import arrival_mhe as am
from arrival_mhe.arrival import EKF, Moments, Prior
from arrival_mhe.benchmarks import Log, Plant, Study, horizon_study, make_plant, regressions
from arrival_mhe.benchmarks.accuracy import repeat
from arrival_mhe.benchmarks.study.results import Cell
from arrival_mhe.cli import app

SMALL = {"horizons": [1, 3], "trials": 3, "with_baselines": False}


def untimed(study):
    return [cell._replace(seconds_per_step=0) for cell in study.cells]


def test_cells_equal_a_loop_written_by_hand():
    plant = replace(make_plant("rao"), particles=0)
    study = horizon_study(plant, ["ekf"], [2], 4, seed=7)
    trials = [rao_trial(seed) for seed in range(7, 11)]
    ours = np.array([am.MHE(plant.model, 2, arrival="ekf", w_bounds=(0, None)).run(Y).x for _, Y in trials])
    fie = np.array([am.MHE(plant.model, None, w_bounds=(0, None)).run(Y).x for _, Y in trials])
    kalman = np.array(
        [filterpy_run(plant.model, [0, 0], np.eye(2), Y, np.zeros((150, 0)))[0] for _, Y in trials]
    )
    X, cell = np.array([X for X, _ in trials]), study.cell("ekf", 2)
    expected = [
        np.sqrt((error[:, 20:] ** 2).sum(axis=2).mean()) for error in (ours - X, ours - fie, kalman - X)
    ]
    assert_allclose([cell.rmse, cell.fie_distance, study.cell("Kalman filter").rmse], expected)
    assert cell.low < cell.rmse < cell.high


def test_the_particle_filter_nears_the_kalman_filter_where_that_is_optimal():
    study = horizon_study(Plant(scalar(A=0.8), samples=60, particles=4000), ["ekf"], [0], 2)
    assert study.cell("particle filter").fie_distance < 0.04 * study.cell("FIE").rmse


def test_forgetting_diverges_on_the_sparse_law_and_moments_does_not():
    study = horizon_study("rao", ["forgetting", "moments"], [2, 20], 10, law="sparse", with_baselines=False)
    assert study.cell("forgetting", 2).divergence_rate > 0 and study.shortest_stable("forgetting") != 2
    assert study.best[:2] == ("moments", 2)


@pytest.mark.parametrize(
    ("rates", "errors", "stable", "sufficient"),
    [
        ([0, 0.1, 0], [1, 9, 1.2], 5, 1),
        ([0, 0, 0.1], [2, 2, 1], None, None),
        ([0.1, 0, 0], [1, 1.2, 1.1], 2, 5),
    ],
)
def test_shortest_windows(rates, errors, stable, sufficient):
    cells = [Cell("a", N, e, 0, 0, 0, rate, 0) for N, e, rate in zip([1, 2, 5], errors, rates, strict=True)]
    study = Study("", "RMSE", [0], [Cell("FIE", None, 1, 0, 0, 0, 0, 0), *cells], {}, {})
    assert (study.shortest_stable("a"), study.shortest_sufficient("a")) == (stable, sufficient)
    assert (study.best and study.best.horizon) == (stable and 5)


class Exploding:
    def update(self, prior, window):
        return Prior(1e9 * (prior.mean + 1), 0.0)


def test_a_failing_updater_is_counted_and_saved(tmp_path):
    study = horizon_study("rao", {"=bad $x$": Exploding(), "ekf": "ekf"}, **SMALL, out=tmp_path)
    assert [(cell.rmse, cell.divergence_rate) for cell in study.row("=bad $x$")] == [(np.inf, 1.0)] * 2
    assert Study.load(tmp_path).cells == study.cells
    assert json.loads((tmp_path / "study.json").read_text(), parse_constant=pytest.fail)["seeds"] == [0, 1, 2]
    assert pd.read_csv(tmp_path / "study.csv")["name"][1] == "'=bad $x$"
    assert {file.stem for file in tmp_path.glob("*.png")} == {"horizon", "divergence", "time"}


def test_every_executor_gives_the_same_result():
    from distributed import Client, LocalCluster

    plant = Plant(
        scalar(), lambda rng, n: rng.exponential(size=n), options={"w_bounds": (0, None)}, samples=40
    )

    def run(**where):
        return untimed(horizon_study(plant, ["enkf", "moments"], **SMALL, **where))

    expected = run(workers=1)
    assert run(workers=2) == expected
    for pool in ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn")):
        with pool:
            assert run(executor=pool) == expected
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        with Client(cluster) as client:
            assert run(executor=client) == expected
        line = ["study", "level-resting", "--updaters", "ekf", "--horizons", "1", "--trials", "1"]
        remote = CliRunner().invoke(app, [*line, "--scheduler", cluster.scheduler_address])
        assert remote.stdout.splitlines()[-1] == CliRunner().invoke(app, line).stdout.splitlines()[-1]


def test_an_interrupted_study_resumes_without_repeating_its_work(tmp_path, monkeypatch):
    calls, update = [], EKF.update

    def counted(self, prior, window):
        calls.append(1)
        if len(calls) == 700:
            raise KeyboardInterrupt
        return update(self, prior, window)

    monkeypatch.setattr(EKF, "update", counted)
    with pytest.raises(KeyboardInterrupt):
        horizon_study("rao", ["ekf"], **SMALL, out=tmp_path)
    other = tmp_path / "other"
    other.mkdir()
    (other / "unfinished.jsonl").write_bytes((tmp_path / "unfinished.jsonl").read_bytes() + b'\n["cut')
    resumed = horizon_study("rao", ["ekf"], **SMALL, out=tmp_path)
    assert len(calls) < 700 + 300
    assert untimed(resumed) == untimed(horizon_study("rao", ["ekf"], **SMALL))
    sparse = {"law": "sparse", **SMALL}
    assert untimed(horizon_study("rao", ["ekf"], **sparse, out=other)) == untimed(
        horizon_study("rao", ["ekf"], **sparse)
    )


def test_tuning_helps_and_uses_other_seeds():
    arguments = {"plant": "level-clipped", "updaters": ["constant-trace"], **SMALL}
    tuned = horizon_study(**arguments, tune=True)
    assert not set(tuned.settings["tuning_seeds"]) & set(tuned.seeds)
    assert (
        tuned.cell("constant-trace", 1).rmse < 0.9 * horizon_study(**arguments).cell("constant-trace", 1).rmse
    )


@pytest.mark.filterwarnings("ignore:.*skipped")
def test_a_log_is_scored_by_its_predictions():
    model, t = scalar(dt=1), np.delete(np.arange(61.0), 30)
    Y = np.random.default_rng(0).normal(size=60).cumsum()
    Y[20] = np.nan
    study = horizon_study(Log(model, Y, t=t), ["ekf", "fixed"], [1])
    expected = am.MHE(model, 1).run(Y, t=t).prediction_error(10)
    assert_allclose([study.cell("ekf", 1).rmse, study.cell("Kalman filter").rmse], expected)
    assert study.cell("ekf", 1).fie_distance < 1e-9 < study.cell("fixed", 1).fie_distance


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": "roa"}, "'rao'"),
        ({"updaters": ["ekg"]}, "'ekf'"),
        ({"horizons": [1.5]}, "horizon"),
        ({"trails": 3}, "'trials'"),
        ({"options": {"estimat": "mean"}}, "'estimate'"),
        ({"updaters": [EKF(), EKF()]}, "repeat a name"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        horizon_study(**arguments)


def test_the_accuracy_benchmark_fails_on_a_spoiled_updater(tmp_path, monkeypatch):
    line = ["bench", "accuracy", "rao", "--baseline", str(tmp_path / "b.json"), "--workers", "1"]
    CliRunner().invoke(
        app, [*line, "--update", "--updaters", "ekf,moments", "--horizons", "2", "--trials", "2"]
    )
    assert CliRunner().invoke(app, line).exit_code == 0
    monkeypatch.setattr(Moments, "update", lambda self, prior, window: EKF().update(prior, window))
    spoiled = CliRunner().invoke(app, line)
    assert spoiled.exit_code == 1 and "moments at N = 2 has RMSE" in spoiled.output


def test_format_1_opens():
    study = Study.load(Path(__file__).parents[1] / "stored" / "study-1.json")
    assert_allclose(study.cell("ekf", 1).rmse, horizon_study("rao", ["ekf"], **SMALL).cell("ekf", 1).rmse)
    assert "ekf" in repr(study)
    assert study.cell("ekf", 1).coverage is None and study.to_frame()["coverage"].isna().all()
    assert regressions(repeat(study, make_plant("rao")), study) == []


def test_coverage_is_that_of_a_gaussian_where_the_model_is_right():
    study = horizon_study(
        Plant(scalar(A=0.5), samples=3000, reference_horizon=1),
        ["ekf"],
        [1],
        1,
        with_baselines=["Kalman filter"],
    )
    for cell in study.cells:
        assert_allclose([cell.coverage, cell.reported_std / cell.rmse], [0.9545, 1.0], rtol=0.02)
    assert f"{study.cell('ekf', 1).coverage:.0%}" in repr(study).split("honest")[1].split("estimator")[0]
