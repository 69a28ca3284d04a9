"""Forecasts, and the covariances of smoothed and bounded estimates."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import arrival_mhe as am

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.7, 0.3], [0.0, 0.0, 1.0]])
B = np.array([1.0, 0.0, -0.5])
G = np.array([[1.0, 0.0], [0.5, 0.0], [0.0, 1.0]])
C = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, 1.0]])
NOISES = {"Q": np.array([[0.3, 0.1], [0.1, 0.2]]), "R": np.array([[0.2, -0.1], [-0.1, 0.5]]), "G": G}


def linear():
    return am.LinearModel(A, B, C, **NOISES)


def traced():
    return am.NonlinearModel(lambda x, u, p: A @ x + B * u[0], lambda x, u, p: C @ x, nx=3, nu=1, **NOISES)


def record(T=20):
    rng = np.random.default_rng(1)
    Y = rng.normal(size=(T, 2))
    Y[rng.random((T, 2)) < 0.2] = np.nan
    return Y, rng.normal(size=T)


def statsmodels_smoother(Y, U):
    smoother = KalmanSmoother(2, 3, 2, design=C, transition=A, selection=G)
    smoother.bind(Y.copy())
    smoother["obs_cov"], smoother["state_cov"] = NOISES["R"], NOISES["Q"]
    smoother["state_intercept"] = np.outer(B, U)
    smoother.initialize_known(np.zeros(3), np.eye(3))
    return smoother.smooth()


@pytest.mark.parametrize("model", [linear, traced])
def test_a_forecast_equals_statsmodels_and_changes_nothing(model):
    Y, U = record()
    Y[14:] = np.nan
    expected = statsmodels_smoother(Y, U)
    mhe = am.MHE(model(), 3)
    mhe.run(Y[:14], U[:14])
    ahead = mhe.forecast(6, U[14:])
    assert_allclose(ahead.x, expected.filtered_state.T[14:], atol=1e-8)
    assert_allclose(ahead.P, expected.filtered_state_cov.T[14:], atol=1e-8)
    assert_allclose(ahead.predicted, ahead.x @ C.T, atol=1e-8)
    assert_allclose(ahead.S, C @ ahead.P @ C.T + NOISES["R"], atol=1e-8)
    assert_allclose(mhe.forecast(3).x, mhe.forecast(3, [U[13]] * 3).x)
    assert_allclose(mhe.run(Y[14:], U[14:]).x, ahead.x, atol=1e-8)


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"w_bounds": (0, None)}, stats.halfnorm()),
        ({"w_bounds": (-0.5, 1)}, stats.truncnorm(-0.5, 1)),
        ({"w_law": stats.gamma(2, scale=0.4)}, stats.gamma(2, scale=0.4)),
    ],
)
def test_a_forecast_has_the_noises_true_moments(options, law):
    mhe = am.MHE(am.LinearModel(A=0.9, C=1, Q=1, R=0.25), 10, x0=8, **options)
    mhe.run([8.0] * 50)
    ahead = mhe.forecast(200)
    assert ahead.x[-1, 0] == pytest.approx(10 * law.mean(), rel=5e-3)
    assert ahead.P[-1, 0, 0] == pytest.approx(law.var() / 0.19, rel=1e-2)


def test_a_forecast_keeps_the_bounds_and_the_last_Q():
    mhe = am.MHE(am.LinearModel(A=1, B=1, C=1, Q=0.01, R=1), 2, x0=3, P0=0, x_bounds=(0, None))
    mhe.step(np.nan, -1, Q=0.04)
    ahead = mhe.forecast(8)
    assert_allclose(ahead.P[:2, 0, 0], [0.04, 0.05], rtol=1e-3)
    assert (ahead.x >= 0).all()
    assert ahead.x[-1, 0] < 0.05


def test_a_forecast_needs_its_inputs():
    mhe = am.MHE(linear())
    assert_allclose(mhe.forecast(2, [1, 0]).x, [np.zeros(3), B])
    with pytest.raises(ValueError, match="inputs"):
        mhe.forecast(2)
    mhe.step([0, 0])
    with pytest.raises(ValueError, match="apply"):
        mhe.forecast(2)
    mhe.apply(1)
    with pytest.raises(ValueError, match="each of the 2 rows"):
        mhe.forecast(2, [1, 2, 3])


def test_the_fan_follows_the_run_in_time():
    index = pd.date_range("2024-05-01", periods=10, freq="15min")
    mhe = am.MHE(am.LinearModel(A=0.9, C=1, Q=1, R=1, dt=15), 2)
    run = mhe.run(pd.Series(np.arange(10.0), index), time_unit="min")
    ahead = mhe.forecast(4)
    figure = run.plot(forecast=ahead)
    times, values = figure.axes[1].lines[-1].get_data()
    assert times[-1] == index[-1] + pd.Timedelta("1h")
    assert_allclose(values, ahead.x[:, 0])
    assert len(ahead.plot().axes[0].collections) == 2
    plt.close("all")


def test_smoothed_variances_of_a_walk():
    smoothed = am.MHE(am.LinearModel(A=1, C=1, Q=1, R=1), 2).smooth([1, np.nan, 2])
    assert_allclose(smoothed.P.ravel(), [3 / 7, 6 / 7, 5 / 7])


def test_smoothed_covariances_equal_statsmodels():
    Y, U = record()
    expected = statsmodels_smoother(Y, U).smoothed_state_cov.T
    assert_allclose(am.MHE(linear()).smooth(Y, U).P, expected, atol=1e-10)
    assert_allclose(am.fit(traced(), Y, U, x0=0, P0=1).run.P, expected, atol=1e-8)
    mhe = am.MHE(linear(), 4)
    mhe.run(Y[:-1], U[:-1])
    assert_allclose(mhe.step(Y[-1], U[-1]).window.P, expected[-5:], atol=1e-10)


@pytest.mark.parametrize("arrival", ["moments", "ekf", "active-set"])
def test_the_covariance_respects_an_equality(arrival):
    model = am.LinearModel(np.eye(3), C=np.eye(3), Q=0, R=[1, 1, 2])
    balance = am.Inequality(x=[1, 1, -1], lower=0, upper=0)
    mhe = am.MHE(model, 3, P0=1e12, inequalities=balance, arrival=arrival)
    Y = np.random.default_rng(0).normal(size=(8, 3))
    expected = np.array([0.75, 0.75, 1.0])
    assert_allclose(mhe.run(Y).std ** 2, expected / np.arange(1, 9)[:, None], rtol=1e-5)
    assert_allclose(mhe.smooth(Y).std ** 2, np.tile(expected / 8, (8, 1)), rtol=1e-5)


def test_the_bounded_covariance_is_the_truncated_one():
    model = am.LinearModel(A=1, C=1, Q=1, R=1)
    posterior = stats.truncnorm(0.25 / 0.5**0.5, np.inf, -0.25, 0.5**0.5)
    mode = am.MHE(model, 2, x_bounds=(0, None)).step(-0.5)
    mean = am.MHE(model, 2, x_bounds=(0, None), estimate="mean").step(-0.5)
    assert mode.P[0, 0] == pytest.approx(0.5)
    assert mode.P_bounded[0, 0] == mean.P[0, 0] == pytest.approx(posterior.var(), rel=5e-3)


def test_a_forecast_keeps_to_the_bounds_of_algebraic_states():
    def rising(**options):
        return am.MHE(model, **options).forecast(4)

    model = am.DAEModel(
        lambda x, z, u, p: [1.0], lambda x, z, u, p: z - 2 * x, lambda x, z, u, p: x, 1, 1, dt=1, Q=1, R=1
    )
    by_z, by_x = rising(z_bounds=(None, 3)), rising(x_bounds=(None, 1.5))
    assert_allclose(by_z.x, by_x.x)
    assert_allclose(by_z.std, by_x.std)


def test_a_forecast_has_no_spread_across_an_invariant():
    model = am.DAEModel(
        lambda x, z, u, p: [z[0], 1.0],
        lambda x, z, u, p: [x[0] - x[1]],
        lambda x, z, u, p: [x[0]],
        nx=2,
        nz=1,
        dt=1,
        Q=1,
        R=1,
    )
    assert_allclose(am.MHE(model).forecast(3).P, np.multiply.outer([0.5, 1, 1.5], np.ones((2, 2))))


def test_inputs_at_another_spacing_than_the_samples_are_refused():
    mhe = am.MHE(am.LinearModel(A=1, B=1, C=1, Q=1, R=1, dt=60))
    mhe.step(0, 0, t=pd.Timestamp("2024-01-01"), time_unit="s")
    U = pd.Series([1.0, 1.0], pd.date_range("2024-01-01 00:01", periods=2, freq="min"))
    assert_allclose(mhe.forecast(2, U).x[:, 0], [0, 1])
    with pytest.raises(ValueError, match="3600 s apart"):
        mhe.forecast(2, U.set_axis(pd.date_range("2024-01-01 00:01", periods=2, freq="h")))
