"""Each updater against its textbook formula in dense matrices, with bounds active."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from systems import RAO, rao_trial

import arrival_mhe as am
from arrival_mhe.arrival import ConstantTrace, Forgetting, Prior

MODEL = am.LinearModel(**RAO)
A, G, C, Q, R = MODEL.A, MODEL.G, MODEL.C, MODEL.Q, MODEL.R


def updates(arrival, horizon=3):
    """Each full window with its prior, and the prior that followed."""
    mhe = am.MHE(MODEL, horizon, arrival=arrival, w_bounds=(0, None))
    estimates = [mhe.step(y) for y in rao_trial(1, 40)[1]]
    assert sum(estimate.window.multipliers[0].any() for estimate in estimates) > 3
    return [
        (old.prior, old.window, new.prior)
        for old, new in zip(estimates[horizon:], estimates[horizon + 1 :], strict=False)
    ]


def measured(prior, y):
    gain = prior.cov @ C.T / (C @ prior.cov @ C.T + R)
    return prior.mean + gain @ (y - C @ prior.mean), prior.cov - gain @ C @ prior.cov


def assert_prior(prior, mean, cov):
    assert_allclose(prior.mean, mean, atol=1e-8)
    assert_allclose(prior.cov, cov, atol=1e-8)


def test_smoother_removes_the_shared_measurements():
    power = np.linalg.matrix_power
    seen = np.vstack([C @ power(A, i) for i in range(3)])
    M = np.block(
        [[C @ power(A, i - j - 1) @ G if i > j else np.zeros((1, 1)) for j in range(3)] for i in range(3)]
    )
    for prior, window, following in updates("smoother"):
        P = A @ measured(prior, window.y[0])[1] @ A.T + G @ Q @ G.T
        slope = seen.T @ np.linalg.solve(R * np.eye(3) + Q * M @ M.T, window.y[1:, 0] - seen @ window.x[1])
        assert_prior(following, window.x[1] - P @ slope, P)


def test_active_set_eliminates_the_departing_stage():
    F = np.hstack([A, G])
    for prior, window, following in updates("active-set"):
        x, P = measured(prior, window.y[0])
        S = block_diag(P, 0.0 if window.w[0, 0] < 1e-9 else Q)
        assert_prior(following, A @ x, F @ S @ F.T)


def test_forgetting_follows_its_formula():
    for prior, window, following in updates(Forgetting(sigma=0.02, c=10)):
        phi, P = window.x[1], prior.cov
        g = 1 + phi @ P @ phi
        W = P - np.outer(P @ phi, P @ phi) / g
        alpha = np.clip(1 - window.v[1, 0] ** 2 / (g * 0.02), 0.05, 1)
        assert_prior(following, phi, W / alpha if np.trace(W) / alpha <= 10 else W)


def test_constant_trace_follows_its_formula():
    for prior, window, following in updates(ConstantTrace(xi=3, eta=2)):
        phi, P = window.x[1], prior.cov
        W = P - np.outer(P @ phi, P @ phi) / (2 + phi @ P @ phi)
        assert_prior(following, phi, W * 3 / np.trace(W))


def rmse(arrival, horizon):
    errors = []
    for X, Y in map(rao_trial, range(40)):
        mhe = am.MHE(MODEL, horizon, arrival=arrival, w_bounds=(0, None))
        errors.append((np.array([mhe.step(y).x for y in Y]) - X)[20:])
    return np.sqrt(np.mean(np.sum(np.square(errors), axis=2)))


@pytest.mark.parametrize(
    ("arrival", "expected"),
    [
        ("fixed", {1: 1.274, 2: 1.354, 5: 0.997, 10: 0.656, 20: 0.485}),
        ("ekf", {1: 1.596, 2: 1.334, 5: 0.975, 10: 0.657, 20: 0.487, None: 0.475}),
        ("smoother", {1: 1.292, 2: 1.131, 5: 0.815, 10: 0.586, 20: 0.430}),
        ("active-set", {1: 1.350, 2: 1.363, 5: 0.748, 10: 0.547, 20: 0.486}),
    ],
)
def test_figures_of_an_independent_prototype(arrival, expected):
    assert {horizon: rmse(arrival, horizon) for horizon in expected} == pytest.approx(expected, abs=5e-4)


def test_forgetting_beats_ekf_at_two_steps():
    assert rmse("forgetting", 2) <= 0.6 * rmse("ekf", 2)


def test_a_users_class_is_an_updater():
    class Mine:
        def update(self, prior, window):
            return Prior(window.x[1], prior.cov)

    Y = rao_trial(0, 20)[1]
    mine, fixed = (
        am.MHE(MODEL, 2, arrival=arrival, w_bounds=(0, None)).run(Y).x for arrival in (Mine(), "fixed")
    )
    assert_allclose(mine, fixed, atol=1e-12)


@pytest.mark.parametrize("result", [None, Prior([0.0], 1.0)])
def test_a_wrong_prior_is_refused(result):
    class Wrong:
        def update(self, prior, window):
            return result

    with pytest.raises(ValueError, match="must return a Prior on 2 states"):
        am.MHE(MODEL, 0, arrival=Wrong()).run([1.0, 2.0])


def test_an_updater_may_return_a_models_read_only_array():
    model = am.LinearModel(A=0.5, C=1, Q=1, R=1)

    class Steady:
        def update(self, prior, window):
            return am.arrival.Prior.from_root(window.next_state, model.Q_root)

    Y = [1.0, 2.0, 0.5, 1.5]
    assert_allclose(am.MHE(model, 1, arrival=Steady()).run(Y).x, am.MHE(model, 1, arrival="fixed").run(Y).x)
