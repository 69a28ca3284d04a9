"""Nonlinear constraints, against closed forms, scipy's SLSQP and filters on the constraint's own coordinates."""

import copy
import pickle

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import optimize, stats

import arrival_mhe as am
from arrival_mhe.arrival.registry import updater_names

CIRCLE = am.Constraint(lambda x, u, p: [x @ x], lower=1, upper=1)
DISC = am.Constraint(lambda x, u, p: [x @ x], upper=1)
TURN = 0.2
A = np.array([[np.cos(TURN), -np.sin(TURN)], [np.sin(TURN), np.cos(TURN)]])
KINDS = ["linear", "nonlinear"]


def rotor(kind="linear", Q=1e-3, R=0.01):
    if kind == "linear":
        return am.LinearModel(A, C=np.eye(2), Q=Q, R=R)
    if kind == "ode":
        return am.ODEModel(lambda x, u, p: [-TURN * x[1], TURN * x[0]], lambda x, u, p: x, 2, dt=1, Q=Q, R=R)
    return am.NonlinearModel(lambda x, u, p: A @ x, lambda x, u, p: x, 2, Q=Q, R=R)


def readings(T, radius=1.0, seed=0):
    angles = 0.5 + TURN * np.arange(T)
    noise = np.random.default_rng(seed).normal(0, 0.1, (T, 2))
    return radius * np.column_stack([np.cos(angles), np.sin(angles)]) + noise


def by_slsqp(Y, x0, kind, Q=1e-3, R=0.01):
    def cost(flat):
        X = flat.reshape(-1, 2)
        terms = np.sum((X[0] - x0) ** 2) + np.sum((X[1:] - X[:-1] @ A.T) ** 2) / Q + np.sum((Y - X) ** 2) / R
        return R * terms / np.abs(Y).max()

    inside = {"type": kind, "fun": lambda flat: 1 - np.sum(flat.reshape(-1, 2) ** 2, axis=1)}
    start = Y / np.linalg.norm(Y, axis=1, keepdims=True)
    options = {"ftol": 1e-14, "maxiter": 150}
    found = optimize.minimize(cost, start.ravel(), jac="3-point", constraints=inside, options=options)
    return found.x.reshape(-1, 2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solver", ["auto", "osqp", "cvxpy", "ipopt"])
@pytest.mark.parametrize(("constraint", "sense"), [(CIRCLE, "eq"), (DISC, "ineq")])
def test_a_record_is_the_optimum_of_the_full_problem(kind, solver, constraint, sense):
    Y = readings(6)
    run = am.MHE(rotor(kind), None, constraints=[constraint], solver=solver).smooth(Y)
    assert set(run.status) == {"optimal"}
    assert_allclose(run.x, by_slsqp(Y, 0.0, sense), atol=2e-6)


@pytest.mark.parametrize("radius", [0.02, 0.1, 3, 100])
@pytest.mark.parametrize("Q", [1e-3, 1])
def test_data_that_pull_hard_against_the_constraint(radius, Q):
    Y = radius * readings(6)
    mhe = am.MHE(rotor(Q=Q), None, x0=[1, 0], constraints=CIRCLE)
    estimates = [mhe.step(y) for y in Y]
    assert {estimate.status for estimate in estimates} == {"optimal"}
    assert_allclose(estimates[-1].window.x, by_slsqp(Y, [1, 0], "eq", Q), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("function", [lambda x, u, p: [x @ x], lambda x, u, p: [np.sqrt(x @ x)]])
def test_a_start_where_the_constraint_has_no_slope(kind, function):
    mhe = am.MHE(rotor(kind), 3, constraints=am.Constraint(function, lower=1, upper=1))
    assert_allclose(mhe.step([-0.6, -0.8]).x, [-0.6, -0.8], atol=1e-7)
    mhe.reset()
    assert np.linalg.norm(mhe.step([np.nan, np.nan]).x) == pytest.approx(1)


def test_three_flows_that_balance():
    flows = am.LinearModel(np.eye(3), C=np.eye(3), Q=1, R=[1, 1, 2])
    balance = am.Constraint(lambda x, u, p: [x[0] + x[1] - x[2]], lower=0, upper=0)
    for constraint in balance, am.Inequality(x=[1, 1, -1], lower=0, upper=0):
        estimate = am.MHE(flows, 2, P0=1e10, constraints=[constraint]).step([1, 2, 7])
        assert_allclose(estimate.x, [2, 3, 5], atol=1e-8)
        assert_allclose(np.diag(estimate.P), [0.75, 0.75, 1], atol=1e-8)


@pytest.mark.parametrize("arrival", ["moments", "ekf", "ukf", "gradient", "active-set"])
@pytest.mark.parametrize("Q", [0.0, [0.01, 0.03, 0.002]])
def test_a_linear_equality_is_a_perfect_sensor_of_the_kalman_filter(arrival, Q):
    mixing = np.array([[0.8, 0.1, 0.0], [0.2, 0.7, 0.3], [0.0, 0.2, 0.7]])
    Y = np.random.default_rng(1).normal(0.3, 0.1, (15, 1))
    total = am.Constraint(lambda x, u, p: [np.sum(x)], lower=1, upper=1)
    model = am.LinearModel(mixing, C=[1, 0, 0], Q=Q, R=0.01)
    run = am.MHE(model, 2, arrival=arrival, constraints=total).run(Y)
    twin = am.LinearModel(mixing, C=[[1, 0, 0], [1, 1, 1]], Q=Q, R=[0.01, 1e-14])
    expected = am.MHE(twin, None).run(np.column_stack([Y, np.ones(len(Y))]))
    assert_allclose(run.x, expected.x, atol=1e-6)
    assert_allclose(run.P, expected.P, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "arrival"),
    [("ode", "moments"), ("nonlinear", "ekf"), ("nonlinear", "ukf")]
    + [("linear", name) for name in ("moments", "smoother", "gradient", "active-set")],
)
def test_without_process_noise_every_sample_counts_once(kind, arrival):
    """The phase is then the direction of the readings' sum, once each is turned back, and its variance is R/T."""
    T = 40
    Y = readings(T)
    run = am.MHE(rotor(kind, Q=0), 3, arrival=arrival, constraints=CIRCLE).run(Y)
    total = np.sum((Y @ [1, 1j]) * np.exp(1j * TURN * np.arange(T)[::-1]))
    variance = 0.01 / T
    assert set(run.status) == {"optimal"}
    assert abs(run.x[-1] @ [1, 1j] - total / abs(total)) < 0.2 * np.sqrt(variance)
    assert np.trace(run.P[-1]) == pytest.approx(variance, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("arrival", updater_names())
def test_every_updater_keeps_to_the_constraint(kind, arrival):
    Y = readings(15)
    full = am.MHE(rotor(kind), None, constraints=CIRCLE).run(Y)
    run = am.MHE(rotor(kind), 4, arrival=arrival, constraints=CIRCLE).run(Y)
    assert_allclose(np.linalg.norm(run.x, axis=1), 1, atol=1e-8)
    is_heuristic = arrival in ("fixed", "forgetting", "constant-trace")
    assert_allclose(run.x, full.x, atol=0.05 if is_heuristic else 0.005)


@pytest.mark.parametrize("normalises", [False, True])
def test_noise_along_the_constraint_gives_the_filter_on_its_angle(normalises):
    def turned(x, u, p, w):
        after = np.array([[np.cos(w[0]), -np.sin(w[0])], [np.sin(w[0]), np.cos(w[0])]]) @ x
        return after / np.linalg.norm(after) if normalises else after

    rng = np.random.default_rng(2)
    angles = np.cumsum(rng.normal(0, 0.02, 150))
    Y = np.column_stack([np.cos(angles), np.sin(angles)]) + rng.normal(0, 0.2, (150, 2))
    model = am.NonlinearModel(turned, lambda x, u, p: x, 2, nw=1, Q=4e-4, R=0.04)
    run = am.MHE(model, 2, x0=[1, 0], constraints=CIRCLE).run(Y)
    polar = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: [np.cos(x), np.sin(x)], 1, Q=4e-4, R=0.04)
    expected = am.MHE(polar, 2).run(Y)
    assert set(run.status) == {"optimal"}
    errors = (np.angle(run.x @ [1, 1j]) - expected.x[:, 0]) / expected.std[:, 0]
    assert np.abs(errors[30:]).max() < 0.1
    assert np.trace(run.P[-1]) == pytest.approx(expected.P[-1].item(), rel=0.02)


def test_a_filterpy_updater_reads_an_equality_too():
    kalman = KalmanFilter(2, 2)
    kalman.F, kalman.H, kalman.Q, kalman.R = A, np.eye(2), 1e-3 * np.eye(2), 0.01 * np.eye(2)
    runs = [
        am.MHE(rotor(), 2, arrival=arrival, constraints=CIRCLE).run(readings(8))
        for arrival in (kalman, "ekf")
    ]
    assert_allclose(runs[0].x, runs[1].x, atol=1e-8)


def test_a_start_between_two_equally_good_points():
    estimate = am.MHE(rotor(), 2, x_bounds=(None, [np.inf, 0.6]), constraints=CIRCLE).step([0, 2])
    assert_allclose(np.abs(estimate.x), [0.8, 0.6])


OPTIONS = [
    {"loss": "huber"},
    {"loss": "hampel"},
    {"estimate": "mean", "x_bounds": (-0.9, None)},
    {"v_law": stats.t(3, scale=0.1)},
    {"w_law": stats.laplace(scale=0.03)},
    {"advanced_step": True},
    {"horizon": 0},
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("constraint", [CIRCLE, DISC])
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: next(iter(options)))
def test_estimates_and_forecasts_keep_to_it_under_every_option(kind, constraint, options):
    Y = readings(10, radius=1.05)
    mhe = am.MHE(rotor(kind), **{"horizon": 3} | options, constraints=constraint)
    run = mhe.run(Y)
    ahead = mhe.forecast(5)
    assert set(run.status) == {"optimal"}
    radii = np.linalg.norm(np.vstack([run.x, ahead.x]), axis=1)
    assert (radii <= 1 + 1e-8).all()
    assert (radii >= (1 - 1e-8 if constraint is CIRCLE else 0.8)).all()
    assert np.abs(run.x - Y).max() < 0.4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("Q", [0, 1e-3])
def test_covariances_have_no_spread_across_an_equality(kind, Q):
    mhe = am.MHE(rotor(kind, Q), 3, constraints=CIRCLE)
    Y = readings(8)
    for run in mhe.smooth(Y), mhe.run(Y), mhe.forecast(4):
        assert_allclose(np.einsum("kij,kj->ki", run.P, run.x), 0, atol=1e-7)
        assert (np.trace(run.P, axis1=1, axis2=2) > 1e-3).all()
    assert_allclose(np.diff(np.trace(run.P, axis1=1, axis2=2)), Q, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_with_a_samples_own_noise_and_bounds_and_a_jump(kind):
    found = []
    for solver in "auto", "ipopt":
        mhe = am.MHE(rotor(kind), 3, constraints=CIRCLE, solver=solver)
        Y = readings(7)
        mhe.run(Y[:3], R=[0.1, None, 0.02], Q=[None, 0.1, None])
        assert_allclose(mhe.step(Y[3], x_bounds=(None, [np.inf, 0.6])).x, [0.8, 0.6], atol=1e-7)
        mhe.jump(lambda x: -x)
        found.append(mhe.run(-Y[4:]).x)
    assert_allclose(*found, atol=1e-6)
    assert_allclose(np.linalg.norm(found[0], axis=1), 1)


def test_it_reads_inputs_and_parameters():
    parameters = {"scale": 2.0, "radius": am.Parameter(1.0, 10.0)}
    model = am.NonlinearModel(
        lambda x, u, p: A @ x, lambda x, u, p: x, 2, nu=1, Q=1e-3, R=0.01, parameters=parameters
    )
    ring = am.Constraint(lambda x, u, p: [x @ x - (p.scale * u[0] * p.radius) ** 2], lower=0, upper=0)
    Y, U = readings(20, radius=3), np.full(20, 0.5)
    fitted = am.fit(model, Y, U, x0=[3, 1], constraints=[ring])
    assert fitted.parameters["radius"] == pytest.approx(np.linalg.norm(Y, axis=1).mean(), abs=0.01)
    assert fitted.std["radius"] == pytest.approx(0.1 / np.sqrt(20), rel=0.02)
    mhe = am.MHE(model, 3, x0=[3, 1], constraints=[ring])
    assert mhe.run(Y, U).x[-1, 2] == pytest.approx(fitted.parameters["radius"], abs=0.01)
    with pytest.raises(ValueError, match="constraint depends on u"):
        mhe.step(Y[0])
    with pytest.raises(ValueError, match="advanced_step"):
        am.MHE(model, constraints=[ring], advanced_step=True)


@pytest.mark.parametrize("kind", KINDS)
def test_constraints_that_cannot_hold_raise_or_relax(kind):
    options = {"constraints": CIRCLE, "x_bounds": (0.8, None)}
    with pytest.raises(am.InfeasibleError):
        am.MHE(rotor(kind), 2, **options).step([1, 1])
    run = am.MHE(rotor(kind), 2, on_infeasible="relax", **options).run(np.ones((5, 2)))
    assert set(run.status) == {"relaxed"}
    assert_allclose(run.x, 0.75, atol=0.06)


def test_checkpoints_and_copies(tmp_path):
    Y = readings(10)
    mhe = am.MHE(rotor(), 3, constraints=CIRCLE)
    mhe.run(Y[:6])
    mhe.save(tmp_path / "saved.npz")
    restored = am.MHE(rotor(), 3, constraints=CIRCLE).restore(tmp_path / "saved.npz")
    twins = [restored, copy.copy(mhe), pickle.loads(pickle.dumps(mhe))]
    expected = mhe.run(Y[6:]).x
    for twin in twins:
        assert_allclose(twin.run(Y[6:]).x, expected, atol=1e-12)
    for other in (), DISC, am.Constraint(lambda x, u, p: [2 * x @ x], lower=1, upper=1):
        with pytest.raises(ValueError, match="differs in its constraints"):
            am.MHE(rotor(), 3, constraints=other).restore(tmp_path / "saved.npz")


def test_in_a_python_model_file(tmp_path):
    (tmp_path / "ring.py").write_text(
        "import arrival_mhe as am\n"
        "model = am.LinearModel([[1, 0], [0, 1]], C=[[1, 0], [0, 1]], Q=1, R=1)\n"
        "estimator = {'constraints': [am.Constraint(lambda x, u, p: [x @ x], lower=1, upper=1)]}\n"
    )
    assert_allclose(am.read_model(tmp_path / "ring.py").estimator().step([3, 4]).x, [0.6, 0.8])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda x, u, p: [x @ x], "must be a Constraint"),
        (am.Constraint(lambda x, u, p: [x @ x]), "needs a bound"),
        (am.Constraint(lambda x, u, p: [x @ x], lower=2, upper=1), "bounds of constraints"),
        (am.Constraint(lambda x, u, p: [x @ x], upper=[1, 2]), "bounds of constraints"),
        (am.Constraint(lambda x, u, p: [x @ x <= 1], lower=1), "comparison"),
        (am.Constraint(lambda x, u, p: x, upper={"x2": 1, "x1": 2}), "have no names"),
        (am.Constraint(lambda x, u, p: [1.0], upper=1), "involves no state"),
        (am.Constraint(lambda x: [x @ x], upper=1), r"\(x, u, p\) cannot be traced"),
        (
            am.Constraint(lambda x, u, p: [x[0] * np.random.default_rng().random()], upper=1),
            "cannot be traced",
        ),
    ],
)
def test_what_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        am.MHE(rotor(), constraints=[given])
