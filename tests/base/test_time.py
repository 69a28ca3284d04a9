"""Times are honoured: jitter, gaps, repeats, several rates and late samples."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from systems import filterpy_run, random_system, scalar

import arrival_mhe as am
from arrival_mhe.base.sampling import MAX_GAP, GapWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
KALMAN = [1 / 2, 7 / 5, 31 / 13, 115 / 34]
GAP = [1 / 2, 16 / 7]


def estimator(horizon=2, **model):
    return am.MHE(scalar(**model), horizon=horizon)


@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_discrete_model_ignores_jitter(dt):
    assert_allclose(estimator(dt=dt).run([1, 2, 3, 4], t=[0, 1.05, 1.98, 3.02]).x[:, 0], KALMAN)


@pytest.mark.parametrize("horizon", [0, 1, 5, None])
def test_a_skipped_sample_is_not_measured(horizon):
    with pytest.warns(GapWarning, match="1 skipped"):
        assert_allclose(estimator(horizon, dt=0.1).run([1, 3], t=[0, 0.2]).x[:, 0], GAP)


def test_smoothing_honours_gaps_and_repeats():
    smoothed = estimator(dt=1).smooth([1, 3, NAN], t=[0, 2, 2]).x
    assert_allclose(smoothed, estimator().smooth([1, NAN, 3]).x[[0, 2, 2]])


@pytest.mark.parametrize(
    ("t", "message"),
    [
        ([0, 2, 1], "goes back at row 2"),
        ([0, 1, 1], "two readings"),
        ([0, 1, 2.5], "whole steps"),
        ([0, 1, MAX_GAP + 2], "over 1,000,000 samples"),
        ([0, 1, NAN], r"t\[2\] is nan"),
        ([0, 1], "each of the 3 rows"),
        (pd.date_range("2024", periods=3, freq="h"), "time_unit"),
    ],
)
def test_times_that_cannot_be_honoured_are_refused(t, message):
    with pytest.raises(ValueError, match=message):
        estimator(dt=1).run([1, 2, 3], t=t)


def test_a_refused_time_leaves_the_estimator_unchanged():
    mhe = estimator(dt=1)
    mhe.step(1, t=0)
    with pytest.raises(ValueError, match="goes back"):
        mhe.step(9, t=-1)
    assert_allclose(mhe.step(2, t=1).x, KALMAN[1])


def test_a_slow_clock_and_another_unit_are_warned_of():
    with pytest.warns(GapWarning, match=r"\+10%"):
        estimator(dt=1).run(np.zeros(30), t=1.1 * np.arange(30))
    with pytest.warns(GapWarning, match="unit of time"):
        estimator(dt=3, continuous=True).run(np.zeros(4), t=3 * np.arange(4) / 86400)


def test_channels_at_different_rates_in_rows_of_their_own():
    model = scalar(C=[[1], [2]], R=[1, 3], dt=1)
    Y = np.array([[1, 2], [2, NAN], [3, 5], [4, NAN]])
    expected, _ = filterpy_run(model, [0], [[1]], Y, np.zeros((4, 0)))
    apart = [[1, NAN], [NAN, 2], [2, NAN], [NAN, 5], [3, NAN], [3, NAN], [4, NAN]]
    assert_allclose(am.MHE(model, 1).run(Y).x, expected)
    assert_allclose(am.MHE(model, 1).run(apart, t=[0, 0, 1, 2, 2, 2, 3]).x[[1, 2, 5, 6]], expected)


@pytest.mark.parametrize("horizon", [0, 3])
def test_a_continuous_model_steps_over_the_real_interval(horizon):
    rng, A, B = np.random.default_rng(0), np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]])
    t, Y, U = np.cumsum(rng.uniform(0.1, 0.7, 12)), rng.normal(size=12), rng.normal(size=(12, 1))
    model = am.LinearModel(A, B, [[1, 0]], Q=0.3, R=0.2, dt=0.5, continuous=True)
    run = am.MHE(model, horizon).run(Y, U, t=t)
    kalman = KalmanFilter(2, 1)
    for k in range(12):
        if k:
            h = t[k] - t[k - 1]
            step = expm(np.vstack([np.hstack([A, B]), np.zeros(3)]) * h)
            kalman.predict(U[k - 1, :, None], step[:2, 2:], step[:2, :2], 0.3 * h / 0.5 * np.eye(2))
        kalman.update(Y[k], 0.2, np.array([[1.0, 0.0]]))
        assert_allclose(run.x[k], kalman.x[:, 0], atol=1e-10)


def test_the_input_is_held_through_a_gap():
    with pytest.warns(GapWarning):
        run = estimator(B=1, dt=1).run([1, 3], [2, 7], t=[0, 3])
    assert_allclose(run.x[-1], estimator(B=1).run([1, NAN, NAN, 3], [2, 2, 2, 7]).x[-1])


@pytest.mark.parametrize("when", [{"age": 1}, {"t": 1.1}])
def test_a_late_sample_is_used(when):
    mhe = estimator(dt=1)
    mhe.step(1, t=0)
    mhe.step(3, t=2)
    assert_allclose(mhe.amend(2, **when).x, KALMAN[2])
    assert_allclose(mhe.step(4, t=3).x, KALMAN[3])


@pytest.mark.parametrize("arrival", ["ekf", "smoother", "active-set"])
@pytest.mark.parametrize("age", [0, 2, 3])
def test_after_a_late_sample_all_is_as_if_it_had_been_on_time(arrival, age):
    model, x0, P0, Y, U = random_system(3, samples=14)
    mhe, early = am.MHE(model, 3, x0, P0, arrival=arrival), Y[:8].copy()
    early[7 - age] = NAN
    mhe.run(early, U[:8])
    mhe.amend(Y[7 - age], age)
    assert_allclose(mhe.run(Y[8:], U[8:]).x, filterpy_run(model, x0, P0, Y, U)[0][8:], atol=1e-8)


@pytest.mark.parametrize("when", [{"age": 2}, {"t": 0}])
def test_a_sample_older_than_the_window_is_refused(when):
    mhe = estimator(horizon=1, dt=1)
    mhe.run([1, 2, 3], t=[0, 1, 2])
    with pytest.raises(ValueError, match=r"too old.*horizon"):
        mhe.amend(1, **when)
    assert_allclose(mhe.step(4, t=3).x, KALMAN[3])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:59:58", periods=4, freq="s", tz="Europe/Berlin", name="when"),
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.Index([1871, 1872, 1873, 1874], name="year"),
        pd.Index(list("abcd")),
        pd.RangeIndex(4),
    ],
)
def test_a_frame_keeps_its_index_and_names(index):
    run = estimator(dt=1, state_names=["level"]).run(pd.DataFrame({"gauge": [1, 2, 3, 4]}, index))
    pd.testing.assert_frame_equal(run.to_frame(), pd.DataFrame({"level": KALMAN}, index), rtol=1e-12)
    assert run.output_names == ("gauge",)


def test_a_frame_s_columns_are_matched_by_name():
    model = scalar(C=[[1], [2]], output_names=["a", "b"])
    frame = pd.DataFrame({"b": [4.0], "other": [9.0], "a": [1.0]})
    assert_array_equal(am.MHE(model).run(frame).y, [[1, 4]])
    with pytest.raises(ValueError, match="rename"):
        am.MHE(model).run(frame[["b", "other"]])


def test_a_named_index_of_whole_numbers_is_time():
    with pytest.warns(GapWarning, match="1 skipped"):
        assert_allclose(estimator(dt=1).run(pd.Series([1, 3], pd.Index([0, 2], name="t"))).x[:, 0], GAP)


@pytest.mark.parametrize("dt", [None, 0.1, 3])
def test_dropped_rows_are_skipped_samples_whatever_dt_is(dt):
    Y = pd.Series([1, NAN, 3, 4])
    with pytest.warns(GapWarning, match="1 skipped"):
        assert_allclose(estimator(dt=dt).run(Y.dropna()).x, estimator().run(Y).x[[0, 2, 3]])
    assert_allclose(estimator(dt=dt).run(Y.dropna(), t=False).x, estimator().run([1, 3, 4]).x)
