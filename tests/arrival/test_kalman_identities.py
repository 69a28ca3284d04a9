"""Without bounds, an MHE with a consistent updater is the Kalman filter."""

from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import rts_smoother
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from systems import filterpy_run, random_system, scalar

import arrival_mhe as am

CONSISTENT = ["ekf", "smoother", "active-set", "gradient", "ukf", "moments"]
each_updater = pytest.mark.parametrize("arrival", CONSISTENT)
each_horizon = pytest.mark.parametrize("horizon", [0, 1, 2, 5, None])
seeds = st.integers(0, 10_000)


@each_updater
@each_horizon
@settings(max_examples=8)
@given(seed=seeds, gaps=st.sampled_from([0.0, 0.3]))
def test_estimates_and_covariances_equal_filterpy(arrival, horizon, seed, gaps):
    model, x0, P0, Y, U = random_system(seed, gaps=gaps)
    run = am.MHE(model, horizon, x0, P0, arrival=arrival).run(Y, U)
    means, covariances = filterpy_run(model, x0, P0, Y, U)
    assert_allclose(run.x, means, atol=1e-8, rtol=0)
    assert_allclose(run.P, covariances, atol=1e-8, rtol=0)


@each_updater
@pytest.mark.parametrize("solver", ["riccati", "osqp", "cvxpy"])
def test_window_equals_the_rts_smoother(arrival, solver):
    model, x0, P0, Y, U = random_system(4, samples=10, nu=0)
    mhe = am.MHE(model, 4, x0, P0, arrival=arrival, solver=solver)
    window = [mhe.step(y) for y in Y][-1].window
    noise = model.G @ model.Q @ model.G.T
    smoothed = rts_smoother(*filterpy_run(model, x0, P0, Y, U), [model.A] * 10, [noise] * 10)[0]
    assert_allclose(window.x, smoothed[-5:], atol=1e-8, rtol=0)
    assert_allclose(mhe.smooth(Y).x, smoothed, atol=1e-8, rtol=0)
    assert_allclose(window.v, Y[-5:] - window.x @ model.C.T, atol=1e-8)


@each_updater
@each_horizon
@pytest.mark.parametrize(
    ("changes", "start", "Y", "U", "expected"),
    [
        ({}, (0, 1), [1, 2, 3, 4], None, [1 / 2, 7 / 5, 31 / 13, 115 / 34]),
        ({"B": 1}, (0, 1), [1], [1], [0.5]),
        ({}, (10, 4), [3], None, [4.4]),
        ({}, (0, 1), [1, np.nan, 3], None, [0.5, 0.5, 16 / 7]),
        ({}, (0, 1), [1, None, 3], None, [0.5, 0.5, 16 / 7]),
        ({"C": [[1], [1]]}, (0, 1), [[2, np.nan]], None, [1.0]),
    ],
)
def test_small_cases(arrival, horizon, changes, start, Y, U, expected):
    assert_allclose(am.MHE(scalar(**changes), horizon, *start, arrival=arrival).run(Y, U).x[:, 0], expected)


@each_updater
def test_the_prior_describes_the_windows_first_state(arrival):
    mhe = am.MHE(scalar(), 1, arrival=arrival)
    prior = [mhe.step(y) for y in (1, 2, 3, 4)][-1].prior
    assert_allclose([prior.mean[0], prior.cov[0, 0]], [1.4, 1.6])
    mhe = am.MHE(scalar(Q=3), 0, arrival=arrival)
    assert_allclose([mhe.step(y) for y in (1, 0)][-1].prior.cov, 3.5)


@each_updater
@each_horizon
def test_time_varying_model(arrival, horizon):
    mhe = am.MHE(scalar(A=[[[2.0]], [[0.5]]]), horizon, arrival=arrival)
    smoothed = [mhe.step(y) for y in (1, 2, 3)][-1].window.x[:, 0]
    assert_allclose(smoothed, [0.871429, 2.114286, 2.028571][-len(smoothed) :], atol=1e-6)
    with pytest.raises(ValueError, match="A is given for 2 samples"):
        mhe.step(4)


def exact_filter(P0, Q, R, Y):
    """A double integrator in rational arithmetic."""
    A, x = np.array([[1, 1], [0, 1]], object), np.array([Fraction(0)] * 2)
    P = np.diag([Fraction(p) for p in P0])
    for y in Y:
        gain = P[:, 0] / (P[0, 0] + Fraction(R))
        x, P = x + gain * (Fraction(y) - x[0]), P - np.outer(gain, P[0])
        yield x.astype(float)
        x, P = A @ x, A @ P @ A.T + np.diag([Fraction(q) for q in Q])


@each_updater
@pytest.mark.parametrize("horizon", [0, 1, 3])
@pytest.mark.parametrize(
    ("P0", "Q", "R"),
    [
        ([1e30, 1e30], [0, 1], 1),
        ([1e16, 1e-16], [1, 1], 1e-10),
        ([0, 0], [0, 1], 1),
        ([0, 0], [0, 0], 1),
        ([1, 1], [0, 0], 1e-20),
        ([1e-40, 1e-40], [1e-40, 1e-40], 1e-40),
    ],
)
def test_singular_huge_and_tiny_covariances(arrival, horizon, P0, Q, R):
    Y = np.random.default_rng(0).normal(size=12)
    model = am.LinearModel(A=[[1, 1], [0, 1]], C=[1, 0], Q=Q, R=R)
    run = am.MHE(model, horizon, P0=P0, arrival=arrival).run(Y)
    assert_allclose(run.x, list(exact_filter(P0, Q, R, Y)), atol=1e-8)
