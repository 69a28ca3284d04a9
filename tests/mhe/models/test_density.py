import math

import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise, van_loan_discretization
from filterpy.kalman import KalmanFilter as Filterpys
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import solve_continuous_lyapunov

import arrival_mhe as am
from arrival_mhe.filters import KalmanFilter, UnscentedKalmanFilter

SPRING = np.array([[0, 1], [-2, -0.5]])
PUSH = np.array([[0.0], [1.0]])
NOISE = {"G": PUSH, "Q_density": 0.3, "R": 0.01, "dt": 0.5}
TIMES = np.cumsum([0, 0.5, 0.1, 0.7, 2.3, 0.001, 0.5, 0.31, 1.0])
Y = np.cos(TIMES)

pytestmark = pytest.mark.filterwarnings("ignore::arrival_mhe.GapWarning")


def linear(A, **options):
    return am.LinearModel(A, C=np.eye(len(A))[0], **{"R": 1, "dt": 1, "continuous": True} | options)


def ode(f, **options):
    return am.ODEModel(f, lambda x, u, p: [x[0]], 2, **NOISE | options)


def added(model, dt, k=0):
    tangent = model.transition(k, np.zeros(model.nu), dt).linearised(np.zeros(model.nx))
    rows = tangent.root @ tangent.gain.T
    return rows.T @ rows


def filtered():
    kalman, states, covariances = Filterpys(2, 1), [], []
    kalman.H, kalman.R = np.array([[1.0, 0.0]]), 0.01
    for dt, y in zip(np.diff(TIMES, prepend=0), Y, strict=True):
        kalman.F, kalman.Q = van_loan_discretization(SPRING, PUSH * math.sqrt(0.3), dt)
        kalman.predict()
        kalman.update(y)
        states.append(kalman.x.ravel())
        covariances.append(kalman.P)
    return np.array(states), np.array(covariances)


def test_a_short_interval():
    model = linear([[0, 1], [0, 0]], G=[0, 1], Q_density=1)
    run = am.MHE(model, 3, P0=0).run([np.nan, np.nan], t=[0, 0.1])
    assert run.std[-1, 0] == pytest.approx(math.sqrt(0.1**3 / 3), rel=1e-12)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("dt", [1e-9, 1e-3, 1, 1e5])
def test_a_chain_of_integrators_is_right_in_every_entry(order, dt):
    model = linear(np.eye(order, k=1), Q_density=[0] * (order - 1) + [2.5])
    assert_allclose(added(model, dt), Q_continuous_white_noise(order, dt, 2.5), rtol=1e-12)


def test_a_stiff_model():
    rates = np.array([1e9, 1e3, 1e-3])
    sums = rates + rates[:, None]
    model = linear(-np.diag(rates), G=np.ones(3), Q_density=2)
    assert_allclose(added(model, 7.0), -2 * np.expm1(-7 * sums) / sums, rtol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_random_models_against_van_loan_and_lyapunov(seed):
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(5, 5)), rng.normal(size=(5, 2))
    root = rng.normal(size=(2, 2))
    model = linear(A, G=G, Q_density=root @ root.T)
    assert_allclose(model.Q, van_loan_discretization(A, G @ root, 1.0)[1], rtol=1e-9)
    stable = A - 5 * np.eye(5)
    settled = solve_continuous_lyapunov(stable, -model.Q_density)
    assert_allclose(added(linear(stable, G=G, Q_density=root @ root.T), 1e4), settled, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(("linear", {"arrival": name}) for name in ("moments", "ekf", "smoother", "ukf")),
        ("linear", {"solver": "osqp"}),
        ("linear", {"horizon": 0}),
        ("linear", {"advanced_step": True}),
        ("ode", {}),
        ("ode", {"solver": "ipopt"}),
        ("carleman", {}),
    ],
    ids=str,
)
def test_uneven_times_give_the_kalman_filter(kind, options):
    model = linear(SPRING, **NOISE) if kind == "linear" else ode(lambda x, u, p: SPRING @ x)
    model = am.CarlemanModel(model, 1) if kind == "carleman" else model
    states, covariances = filtered()
    mhe = am.MHE(model, **{"horizon": 2} | options)
    run = mhe.run(Y, t=TIMES)
    assert_allclose(run.x, states, atol=2e-6)
    assert_allclose(run.P, covariances, atol=2e-6)
    assert_allclose(mhe.smooth(Y, t=TIMES).x[-1], states[-1], atol=2e-6)
    for other in KalmanFilter, UnscentedKalmanFilter:
        assert_allclose(other(model).run(Y, t=TIMES), states, atol=2e-6)


def test_matrices_that_vary():
    model = am.LinearModel(
        [[[-1]], [[-2]], [[0]]],
        C=1,
        G=[[[1]], [[3]]],
        Q_density=[[[1]], [[5]], [[1]]],
        R=1,
        dt=1,
        continuous=True,
    )
    assert added(model, None, 0) == pytest.approx(-math.expm1(-2) / 2)
    assert added(model, 0.5, 1) == pytest.approx(-45 * math.expm1(-2) / 4)
    with pytest.raises(ValueError, match="2 samples"):
        added(model, None, 2)


def test_an_input_disturbance_is_integrated_too():
    model = am.LinearModel(0, 1, 1, Q_density=0, R=1, dt=2, continuous=True).with_input_disturbance(6)
    assert_allclose(added(model, 0.1), Q_continuous_white_noise(2, 0.1, 3))


def test_an_ode_may_be_nonlinear_where_the_noise_does_not_reach():
    model = am.ODEModel(
        lambda x, u, p: [x[1], np.sin(x[2]) * p.k + u[0], 1],
        lambda x, u, p: [x[0] ** 2],
        3,
        nu=1,
        dt=1,
        Q_density={"x2": 2, "x1": 0, "x3": 0},
        R=1,
        parameters={"k": am.Parameter(0, 1, drift=3)},
    )
    wanted = np.pad(Q_continuous_white_noise(2, 0.2, 2), (0, 2)) + np.diag([0, 0, 0, 9 * 0.2])
    assert_allclose(added(model, 0.2), wanted, atol=1e-15)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, u: -np.sin(x[0]),
        lambda x, u: -np.sign(x[1]),
        lambda x, u: u[0] * x[0],
        lambda x, u: x[0] * x[1],
    ],
)
def test_a_covariance_that_depends_on_the_state_is_refused(rate):
    with pytest.raises(ValueError, match="Give Q = Q_density·dt"):
        ode(lambda x, u, p: [x[1], rate(x, u)], nu=1)


def test_bounds_are_on_what_is_added_to_each_state():
    model = linear([[0]], Q_density=1e4)
    run = am.MHE(model, 3, 0, 0, w_bounds=(0, 1)).run([0, 5, 9], t=[0, 0.3, 1])
    assert_allclose(run.x[:, 0], [0, 1, 2], atol=1e-9)


def test_a_model_file_and_a_checkpoint(tmp_path):
    (tmp_path / "model.toml").write_text(
        "[model]\nA = [[0, 1], [-2, -0.5]]\nC = [1, 0]\nG = [0, 1]\nQ_density = 0.3\n"
        "R = 0.01\ndt = 0.5\ncontinuous = true"
    )
    described = am.read_model(tmp_path / "model.toml")
    mhe = described.estimator()
    mhe.run(Y[:4], t=TIMES[:4])
    mhe.save(tmp_path / "saved")
    resumed = described.estimator().restore(tmp_path / "saved")
    assert_allclose(resumed.run(Y[4:], t=TIMES[4:]).x, filtered()[0][4:], atol=1e-9)
    with pytest.raises(ValueError, match="differs in its model"):
        am.MHE(linear(SPRING, Q=described.model.Q, R=0.01, dt=0.5)).restore(tmp_path / "saved")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: linear(SPRING), "needs Q"),
        (lambda: linear(SPRING, Q=1, Q_density=1), "not both"),
        (lambda: linear(SPRING, Q_density=1, continuous=False), "continuous"),
        (lambda: linear(SPRING, Q_density=[1, -1]), "Q_density"),
        (lambda: linear([[1000]], Q_density=1), "overflows"),
        (lambda: am.MHE(linear(SPRING, **NOISE), w_bounds=(0, None)), "give Q instead"),
        (lambda: am.MHE(linear([[0]], Q_density=1), w_law=stats.expon()), "give Q instead"),
        (lambda: ode(lambda x, u, p, w: [x[1], w[0]], G=None, nw=1), "held over a sample"),
        (
            lambda: am.DAEModel(
                lambda x, z, u, p: z,
                lambda x, z, u, p: z + x,
                lambda x, z, u, p: x,
                1,
                1,
                dt=1,
                Q_density=1,
                R=1,
            ),
            "Give Q",
        ),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
