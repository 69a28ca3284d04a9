"""`Run.loglik` against statsmodels and closed forms, and `Run.check` on records whose faults are known."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import arrival_mhe as am
from arrival_mhe.benchmarks import verdicts

LEVEL = am.LinearModel(1, C=1, Q=1, R=1, dt=1)
TWO = am.LinearModel(
    [[0.9, 0.2], [0, 0.7]],
    [1, 0.5],
    [[1, 0], [0.5, 1]],
    Q=[0.5, 2],
    R=[[1, 0.3], [0.3, 2]],
    dt=1,
    output_names=["a", "b"],
)


def record(model, seed=0, samples=400):
    return verdicts.simulated(verdicts.Case(model, {}), seed, samples)


def peers_logliks(Y, U, R=TWO.R):
    """Of each sample."""
    peer = KalmanFilter(
        2, 2, design=TWO.C, transition=TWO.A, selection=np.eye(2), state_cov=TWO.Q, tolerance=0
    )
    peer.bind(np.ascontiguousarray(Y))
    peer["obs_cov"] = R
    peer["state_intercept"] = TWO.B @ U.T
    peer.initialize_known(np.zeros(2), np.eye(2))
    return peer.loglikeobs()


@pytest.fixture
def gappy():
    Y, U = record(TWO, samples=60)
    Y[np.random.default_rng(1).random(Y.shape) < 0.25] = np.nan
    return Y, U


def test_two_readings_of_a_level():
    assert am.MHE(LEVEL, 2).run([1, 2]).loglik == pytest.approx(-3.342596, abs=1e-6)
    assert am.MHE(LEVEL, 2).run([1]).loglik == pytest.approx(stats.norm.logpdf(1, scale=np.sqrt(2)))
    assert am.MHE(LEVEL, 2).run([]).loglik == 0.0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"horizon": 0},
        {"horizon": None},
        {"arrival": "fixed"},
        {"advanced_step": True},
    ],
    ids=str,
)
def test_the_loglik_is_statsmodels_for_any_estimator(options, gappy):
    expected = peers_logliks(*gappy).sum()
    mhe = am.MHE(TWO, **{"horizon": 3} | options)
    assert mhe.run(*gappy, covariance=False).loglik == pytest.approx(expected, abs=1e-9)
    assert mhe.smooth(*gappy).loglik == pytest.approx(expected, abs=1e-9)


def test_parts_of_a_record_add_up(gappy):
    Y, U = gappy
    expected, mhe = peers_logliks(Y, U), am.MHE(TWO, 3)
    first, second = mhe.run(Y[:25], U[:25]), mhe.run(Y[25:], U[25:])
    assert [first.loglik, second.loglik] == pytest.approx([expected[:25].sum(), expected[25:].sum()])
    assert second.rows(slice(5, None)).loglik == pytest.approx(expected[30:].sum())
    assert pickle.loads(pickle.dumps(second)).loglik == second.loglik


@pytest.mark.filterwarnings("ignore::arrival_mhe.GapWarning")
def test_a_gap_longer_than_any_tape_and_rows_that_share_a_time():
    Y, U = record(TWO, samples=4000)
    Y[5:-5], U[5:-5] = np.nan, U[4]
    rows = np.repeat([*range(5), *range(3995, 4000)], 2)
    halves = np.where(np.tile(np.eye(2), (10, 1)), Y[rows], np.nan)
    run = am.MHE(TWO, 1).run(halves, U[rows], t=rows)
    assert run.loglik == pytest.approx(peers_logliks(Y, U).sum())


def test_each_samples_own_noise_and_a_jump_count(gappy):
    R = np.linspace(0.5, 3, 60)[:, None, None] * TWO.R
    assert am.MHE(TWO, 2).run(*gappy, R=R).loglik == pytest.approx(peers_logliks(*gappy, R.T).sum())
    mhe = am.MHE(LEVEL, 2)
    mhe.step(1.0, Q=3.0)
    mhe.jump(lambda x: 2 * x + 10)
    assert mhe.run([9.0]).loglik == pytest.approx(stats.norm.logpdf(9, 11, np.sqrt(4 * 0.5 + 3 + 1)))


def test_runs_that_are_joined_keep_their_rows_around_a_late_sample():
    model = am.LinearModel(0, C=1, Q=1, R=1, dt=1, continuous=True)
    log = pd.Series([1.0, 3.0, 2.0, 5.0, 4.0, 7.0], [0.0, 1.0, 1.5, 2.0, 3.0, 4.0])
    mhe = am.MHE(model, 4)
    first = mhe.run(log[[0.0, 1.0, 2.0, 3.0]])
    mhe.amend(2.0, t=1.5)
    joined, in_order = first.followed_by([mhe.run(log[[4.0]])]), am.MHE(model, 4).run(log)
    assert joined.loglik == pytest.approx(in_order.loglik - in_order.rows(slice(2, 3)).loglik)


def test_a_bounded_noise_counts_with_its_true_moments_as_in_tune():
    run = am.MHE(LEVEL, 2, P0=0, w_bounds=(0, None)).run([np.nan, 2.0])
    assert run.loglik == pytest.approx(
        stats.norm.logpdf(2, stats.halfnorm.mean(), np.sqrt(stats.halfnorm.var() + 1))
    )
    Y, _ = verdicts.simulated(verdicts.Case(LEVEL, {}, w=stats.halfnorm), 0, 100)
    tuning = am.tune(LEVEL, Y, w_bounds=(0, None))
    assert am.MHE(tuning.model, 2, w_bounds=(0, None)).run(Y).loglik == pytest.approx(tuning.loglik)


def test_a_model_from_functions_gives_the_linear_ones_value_and_still_pickles(gappy):
    model = am.NonlinearModel(
        lambda x, u, p: TWO.A @ x + TWO.B @ u, lambda x, u, p: TWO.C @ x, 2, nu=1, Q=TWO.Q, R=TWO.R
    )
    run = pickle.loads(pickle.dumps(am.MHE(model, 3).run(*gappy)))
    assert run.loglik == pytest.approx(peers_logliks(*gappy).sum())


@pytest.mark.parametrize("name", ["A drifting level, Q = R", "`rao`, w ≥ 0", "A level, `v_law` t(3)"])
def test_right_tunings_pass_and_wrong_ones_are_caught(name):
    """`arrival-mhe bench check` has the rates."""
    case = verdicts.cases()[name]
    records = [verdicts.simulated(case, seed) for seed in range(100, 104)]
    assert sum(verdicts.estimator(case, 1.0).run(*data).check().consistent for data in records) >= 3
    for factor, remedy in (1 / 3, "Raise Q"), (4.0, "Lower Q"):
        report = verdicts.estimator(case, factor).run(*records[0]).check()
        assert not report.consistent and remedy in str(report)


def test_a_noise_whose_mean_is_not_declared_shows_as_bias():
    Y, _ = verdicts.simulated(verdicts.Case(LEVEL, {}, w=stats.halfnorm), 0)
    report = am.MHE(LEVEL, 2).run(Y).check()
    assert report.findings[0].kind == "bias" and "above their predictions" in str(report)


def test_the_channel_with_the_wrong_sensor_noise_is_named():
    Y, U = record(TWO)
    Y[:, 1] += 4 * np.random.default_rng(5).normal(size=400)
    report = am.MHE(TWO, 2).run(pd.DataFrame(Y, columns=["a", "b"]), U).check()
    assert ("b", "size") in [finding[:2] for finding in report.findings]
    assert [remedy.split(" about")[0] for remedy in report.advice[:-1]] == ["Raise R for b"]


def test_gross_errors_are_found_unless_a_loss_takes_care_of_them():
    Y, _ = record(LEVEL, 1)
    Y[[100, 250]] += 40
    report = am.MHE(LEVEL, 2).run(Y).check()
    assert "outliers" in [finding.kind for finding in report.findings] and "huber" in str(report)
    assert am.MHE(LEVEL, 2, loss="huber").run(Y).check().consistent
    assert not am.MHE(LEVEL.with_variances(1e-4, 1e-4), 2, loss="huber").run(Y).check().consistent


def test_a_hum_is_not_white_and_an_angle_may_wrap():
    Y, _ = record(LEVEL, 1)
    hum = am.MHE(LEVEL, 2).run(Y[:, 0] + 1.5 * np.sin(np.arange(400))).check()
    assert "whiteness" in [finding.kind for finding in hum.findings]
    compass = am.LinearModel(1, C=1, Q=1, R=1, angles={0: 30})
    assert am.MHE(compass, 2).run(Y % 30).check().consistent


def test_a_few_readings_are_not_judged():
    assert "too few readings" in str(am.MHE(LEVEL, 2).run([1, 200, 3]).check())


def test_the_detailed_plot_has_the_inputs_and_the_errors_with_their_band(gappy):
    run = am.MHE(TWO, 2).run(*gappy)
    *_, inputs, _, errors = run.plot(details=True).axes
    assert inputs.lines[0].get_ydata() == pytest.approx(gappy[1][:, 0])
    seen = ~np.isnan(run.y[:, 1])
    assert errors.lines[0].get_ydata() == pytest.approx((run.y - run.predicted)[seen, 1])
    assert errors.collections
