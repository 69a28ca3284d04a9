import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from systems import random_covariance, random_system

import arrival_mhe as am
from arrival_mhe.base.checks import covariance_root

A, B, C = [[-1.0, 0.5], [0.0, -2.0]], [[0.0], [1.0]], [[1.0, 0.0]]


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (signal.StateSpace(A, B, C, 0), {"dt": 0.1}),
        (signal.StateSpace(A, B, C, 0).to_discrete(0.1), {}),
        (signal.TransferFunction([0.5], [1, 3, 2]), {"dt": 0.1}),
        (control.ss(A, B, C, 0), {"dt": 0.1}),
        (control.ss(A, B, C, 0).sample(0.1), {}),
        (control.tf([0.5], [1, 3, 2]), {"dt": 0.1}),
    ],
)
def test_converted_systems_respond_like_dlsim(system, options):
    U = np.random.default_rng(0).normal(size=15)
    expected = signal.dlsim(signal.StateSpace(A, B, C, 0).to_discrete(0.1), U)[1]
    model = am.LinearModel.from_system(system, Q=0, R=1, **options)
    assert_allclose(am.MHE(model, 2, P0=0).run(np.full(15, np.nan), U).predicted, expected, atol=1e-12)


def test_an_operating_point_shifts_data_bounds_and_estimates():
    model, x0, P0, Y, U = random_system(2)
    rng = np.random.default_rng(0)
    x_op, u_op, y_op = (rng.normal(size=n) for n in (model.nx, model.nu, model.ny))
    shifted = am.LinearModel(
        model.A, model.B, model.C, model.D, G=model.G, Q=model.Q, R=model.R, x_op=x_op, u_op=u_op, y_op=y_op
    )
    options = {"on_infeasible": "relax"}
    expected = am.MHE(model, 3, x0, P0, x_bounds=(-3, None), **options).run(Y, U).x + x_op
    run = am.MHE(shifted, 3, x0 + x_op, P0, x_bounds=(x_op - 3, None), **options).run(Y + y_op, U + u_op)
    assert_allclose(run.x, expected, atol=1e-7)


@pytest.mark.parametrize("horizon", [0, 2])
def test_every_matrix_may_vary(horizon):
    rng = np.random.default_rng(0)
    A, B, C, D, G = rng.normal(size=(5, 8, 2, 2))
    Q, R = np.reshape([random_covariance(rng, 2) for _ in range(16)], (2, 8, 2, 2))
    Y, U = rng.normal(size=(2, 8, 2))
    run = am.MHE(am.LinearModel(A, B, C, D, G=G, Q=Q, R=R), horizon).run(Y, U)
    x, P = np.zeros(2), np.eye(2)
    for k in range(8):
        gain = P @ C[k].T @ np.linalg.inv(C[k] @ P @ C[k].T + R[k])
        x, P = x + gain @ (Y[k] - C[k] @ x - D[k] @ U[k]), P - gain @ C[k] @ P
        assert_allclose(run.x[k], x, atol=1e-9)
        x, P = A[k] @ x + B[k] @ U[k], A[k] @ P @ A[k].T + G[k] @ Q[k] @ G[k].T


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_root_keeps_every_scale(rank):
    factor, units = np.random.default_rng(rank).normal(size=(4, rank)), np.array([1e-12, 1e9, 1.0, 1e-3])
    root = covariance_root(factor @ factor.T * units * units[:, None], 4, "P") / units
    assert_allclose(root.T @ root, factor @ factor.T, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": [[1, 2, 3]]}, r"Q must be .*\(2, 2\); got shape \(1, 3\)"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric; got"),
        ({"Q": [[1, 2], [2, 1]]}, "Q must be a covariance"),
        ({"Q": -1e-20}, "Q must be a covariance"),
        ({"Q": [1e12, -1e-4]}, "Q must be a covariance"),
        ({"R": 0}, "R must be a covariance, positive definite"),
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A must have shape"),
        ({"A": [[1, 2], [3]]}, "A must be real numbers in rows of equal length"),
        ({"A": [[1, np.nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"C": [1, 2, 3]}, r"C must have shape \(any, 2\)"),
        ({"B": [[1, 2, 3]]}, "B must have shape"),
        ({"continuous": True}, "needs dt"),
        ({"dt": 0}, "dt must be"),
        ({"state_names": ["a", "a"]}, "state_names must be 2 different names"),
        ({"q": 1}, "did you mean 'Q'"),
    ],
)
def test_bad_models_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        am.LinearModel(**{"A": A, "C": C, "Q": 1, "R": 1} | changes)


LAGS = [([[0.5]], [[1.0]], [[1.0]], [[0.0]]), ([1.0], [1.0, -0.5]), ([], [0.5], 1.0)]


def step_response(model):
    return am.MHE(model, 1, P0=0).run(np.full(4, np.nan), np.ones(4)).predicted.ravel()


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        *((signal.dlti(*form, dt=dt), None) for form in LAGS for dt in (None, 0, True)),
        *((signal.dlti(*form, dt=1), 1.0) for form in LAGS),
        (control.ss(*LAGS[0], True), None),
        (control.tf(*LAGS[1], True), None),
        (control.zpk(*LAGS[2], dt=0.2), 0.2),
    ],
)
def test_a_discrete_system_is_discrete_whatever_its_dt(system, dt):
    assert am.LinearModel.from_system(system, Q=0, R=1, dt=None).dt == dt
    model = am.LinearModel.from_system(system, Q=0, R=1, dt=dt or 0.1)
    assert_allclose(step_response(model), [0, 1, 1.5, 1.75], atol=1e-12)
    assert am.LinearModel.from_system(system, Q=0, R=1, dt=dt or 0.1, continuous=True).continuous


@pytest.mark.parametrize("system", [*(signal.lti(*form) for form in LAGS), control.zpk(*LAGS[2], dt=0)])
def test_a_continuous_system_is_sampled(system):
    model = am.LinearModel.from_system(system, Q=0, R=1, dt=0.1)
    assert_allclose(step_response(model), 2 * np.expm1(0.05 * np.arange(4)), atol=1e-12)
    told = am.LinearModel.from_system(system, Q=0, R=1, dt=0.1, continuous=False)
    assert_allclose(step_response(told), [0, 1, 1.5, 1.75], atol=1e-12)


@pytest.mark.parametrize("system", [control.ss(*LAGS[0], None), control.tf(*LAGS[1], None)])
def test_a_system_without_a_time_base_needs_to_be_told(system):
    with pytest.raises(ValueError, match="no time base"):
        am.LinearModel.from_system(system, Q=0, R=1, dt=0.1)
    assert not am.LinearModel.from_system(system, Q=0, R=1, continuous=False).continuous
