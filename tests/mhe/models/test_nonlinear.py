import math
import pickle
from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from systems import as_functions, random_system

import arrival_mhe as am
from arrival_mhe import filters
from arrival_mhe.arrival import ArrivalCost, updater_names
from arrival_mhe.benchmarks import horizon_study, make_plant
from arrival_mhe.benchmarks.plants import column, nonlinear


@pytest.mark.parametrize("arrival", updater_names())
@pytest.mark.parametrize(("seed", "horizon"), [(0, 0), (1, 1), (2, 4)])
def test_a_linear_model_given_as_a_nonlinear_one(arrival, seed, horizon):
    linear, x0, P0, Y, U = random_system(seed, samples=12, gaps=0.2)
    runs = [
        am.MHE(m, horizon, x0, P0, arrival=arrival, w_bounds=(-0.2, 1)).run(Y, U)
        for m in (linear, as_functions(linear))
    ]
    assert_allclose(runs[1].x, runs[0].x, atol=1e-7, rtol=0)
    assert_allclose(runs[1].P, runs[0].P, atol=1e-7, rtol=0)


@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_ode_at_uneven_times(seed):
    m, x0, P0, Y, U = random_system(seed, samples=10, gaps=0.2)
    linear = am.LinearModel(m.A - np.eye(m.nx), m.B, m.C, m.D, G=m.G, Q=m.Q, R=m.R, dt=1.0, continuous=True)
    t = np.cumsum([1, 1.1, 0.9, 3, 1, 1, 1.2, 2, 1, 1])
    x = [am.MHE(m, 3, x0, P0).run(Y, U, t=t).x for m in (linear, as_functions(linear, am.ODEModel, dt=1.0))]
    assert_allclose(*x, atol=1e-7, rtol=0)


@pytest.mark.parametrize("arrival", ["ekf", "smoother", "ukf", "moments"])
def test_an_algebraic_state_is_returned_and_bounded(arrival):
    model = am.DAEModel(
        lambda x, z, u, p: [0],
        lambda x, z, u, p: [z[0] - 2 * x[0]],
        lambda x, z, u, p: [z[0] / 2],
        1,
        1,
        dt=1,
        Q=1,
        R=1,
    )
    assert_allclose(am.MHE(model, 1, arrival=arrival).run([1, 2, 3, 4]).z[-1], 115 / 17)
    bounded = am.MHE(model, 1, arrival=arrival, z_bounds=(None, 3)).run([1, 2, 3, 4])
    linear = am.MHE(am.LinearModel(A=1, C=1, Q=1, R=1), 1, arrival=arrival, x_bounds=(None, 1.5)).run(
        [1, 2, 3, 4]
    )
    assert_allclose(bounded.z, 2 * linear.x, atol=1e-7)


@pytest.mark.parametrize("name", ["gas", "batch", "cstr", "flash", "carleman-cstr"])
def test_sqp_and_ipopt_agree(name):
    plant = make_plant(name)
    _, Y, U, _ = plant.trial(0)
    Y[3] = np.nan
    options = {"z_bounds": (None, 0.8)} if name == "flash" else {}
    ours, theirs = (
        plant.estimator("smoother", 4, solver=solver, **options).run(Y[:12], U[:12])
        for solver in ("auto", "ipopt")
    )
    assert_allclose(ours.x, theirs.x, atol=1e-5, rtol=0)
    assert set(ours.status) == {"optimal"}


def test_ipopt_does_not_widen_a_bound():
    model = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: [1e5 * x[0] + x[1]], 2, Q=1, R=1)
    estimate = am.MHE(model, 0, x_bounds=([0, None], None), solver="ipopt").step(-2.0)
    assert_allclose(estimate.x, [0, -1], atol=1e-7, rtol=0)


def test_every_supported_function_and_derivative_equals_casadi():
    def h(x, u, p):
        a, b = x
        one = [
            ca.sin,
            ca.cos,
            ca.tan,
            ca.asin,
            ca.acos,
            ca.atan,
            ca.sinh,
            ca.cosh,
            ca.tanh,
            ca.asinh,
            ca.atanh,
            ca.erf,
        ]
        one += [
            ca.exp,
            ca.log,
            ca.sqrt,
            ca.log1p,
            ca.expm1,
            ca.fabs,
            ca.sign,
            ca.floor,
            ca.ceil,
            ca.logic_not,
        ]
        two = [
            ca.atan2,
            ca.hypot,
            ca.fmin,
            ca.fmax,
            ca.fmod,
            ca.copysign,
            ca.power,
            ca.logic_and,
            ca.logic_or,
        ]
        rest = [
            ca.acosh(1 + a),
            a**2.5,
            1 / a,
            a - b,
            2 * a,
            a < b,
            a <= b,
            a == b,
            a != b,
            ca.if_else(a > 0.5, b, -a),
        ]
        return [f(a) for f in one] + [f(a, b) for f in two] + rest

    model, x = am.NonlinearModel(lambda x, u, p: x, h, 2, Q=1, R=1), ca.SX.sym("x", 2)
    y = ca.vertcat(*h(ca.vertsplit(x), None, None))
    for point in np.array([[0.3, -0.8], [0.7, 0.9]]):
        values, slopes = ca.Function("h", [x], [y, ca.jacobian(y, x)])(point)
        assert_allclose(model.sensor(0, [])(point), values.full().ravel(), rtol=1e-13)
        assert_allclose(model.sensor(0, []).linearised(point).matrix, slopes.full(), rtol=1e-13)


def test_the_stiff_step_and_its_derivative_equal_scipy():
    model, x, u = nonlinear.cstr(steps=None).model, np.array([0.05, 380.0, 360.0]), [255.0]
    equations = model.equations()
    f = ca.Function("f", [equations.x, equations.u], [equations.f])

    def exact(x):
        return solve_ivp(lambda t, x: f(x, u).full().ravel(), (0, 0.1), x, "LSODA", rtol=1e-12, atol=1e-14).y[
            :, -1
        ]

    assert_allclose(model.transition(0, u)(x), exact(x), rtol=1e-7)
    differences = np.array([exact(x + d) - exact(x - d) for d in np.diag(1e-4 * x)]).T / (2e-4 * x)
    assert_allclose(model.transition(0, u).linearised(x).matrix, differences, rtol=1e-3)


@pytest.mark.parametrize("name", ["gas", "batch"])
def test_from_a_bad_prior_the_ekf_goes_negative_and_the_mhe_converges(name):
    plant = make_plant(name)
    X, Y, _, _ = plant.trial(3)
    assert filters.KalmanFilter(plant.model, plant.options["x0"], plant.options["P0"]).run(Y).min() < -0.1
    for options in {}, {"max_iterations": 1}:
        x = plant.estimator("moments", 10, **options).run(Y).x
        assert x.min() >= 0.0 and np.abs(x[-1] - X[-1]).max() < 0.05


def test_published_steady_states_and_ranks():
    assert_allclose(
        nonlinear.cstr().model.transition(0, [250.0], 50.0)(np.array([0.02, 384, 371])),
        nonlinear.CSTR_STEADY,
        rtol=1e-4,
    )
    flash, feed = nonlinear.flash().model, [0.2] * 4
    assert_allclose(flash.sensor(0, [90.0, *feed])(np.array(feed)), 0.334862, atol=1e-6)
    assert am.observability(flash, feed, [90.0, *feed]).rank == 1
    assert am.observability(flash, feed, [[90.0, *feed]] * 20).rank == 1
    assert am.observability(flash, feed, [[T, *feed] for T in np.linspace(78, 113, 20)]).rank == 4


def test_the_column_has_its_steady_state_and_is_tracked():
    plant = replace(make_plant("column"), samples=6, settling=0)
    x, z = plant.start, plant.model.z0
    distillate = column.INPUTS[0] * float(column.liquid_flows(x.tolist(), z.tolist())[-1])
    assert_allclose(
        [x[0], x[41], x[42], z[0], z[41], distillate],
        [0.00899, 0.984785, 104842, 370.263, 336.042, 18.336],
        rtol=1e-5,
        atol=5e-6,
    )
    X, Y, U, _ = plant.trial(0)
    assert np.abs(plant.estimator("smoother", 2).run(Y, U).x - X)[-1, :42].max() < 0.015


@pytest.mark.parametrize(("stages", "order", "coarse"), [(2, 3, 80), (3, 5, 20)])
def test_index_2_converges_at_its_order(stages, order, coarse):
    def error(count):
        model = nonlinear.index_2(1 / count, stages=stages)
        run = am.MHE(model, 0, [1, 1, 0], 0.0).run(np.full(count + 1, np.nan))
        return np.abs([run.x[-1, 0] - np.e, run.z[-1, 0] + np.e])

    assert (np.log2(error(coarse) / error(4 * coarse)) / 2 > order - 0.3).all()


@pytest.mark.parametrize("arrival", ["moments", "smoother"])
def test_an_index_2_estimate_keeps_to_its_constraint(arrival):
    t = np.linspace(0, 1, 11)
    Y = np.exp(t) + 0.01 * np.random.default_rng(0).normal(size=11)
    x = am.MHE(nonlinear.index_2(Q=[1e-6, 1e-6, 0]), 3, [1.3, 0.8, 0], [1, 1, 0], arrival=arrival).run(Y).x
    assert_allclose((t + 2) * x[:, 0] + (t**2 - 4) * x[:, 1], (t**2 + t - 2) * np.exp(t), atol=1e-8)
    assert_allclose(x[-1, :2], np.e, atol=0.02)


def decay(parameter):
    return am.NonlinearModel(
        lambda x, u, p: [p.a * x[0] + p["b"] * u[0]],
        lambda x, u, p: x,
        1,
        nu=1,
        Q=1e-6,
        R=1e-4,
        parameters={"a": parameter, "b": 2.0},
    )


def test_a_drifting_parameter_is_followed_within_its_bounds():
    rng, x, Y = np.random.default_rng(0), 0.0, []
    U, true = rng.normal(size=120), np.linspace(0.5, 0.9, 120)
    for u, a in zip(U, true, strict=True):
        Y.append(x + 0.01 * rng.normal())
        x = a * x + 2 * u
    mhe = am.MHE(decay(am.Parameter(0.1, std=1, drift=0.01, bounds=(0, 0.8))), 5, 0, 1, x_bounds=(-50, 50))
    assert_allclose(mhe.run(Y[:70], U[:70]).x[20:, 1], true[20:70], atol=0.03)
    assert mhe.run(Y[70:-1], U[70:-1]).x[:, 1].max() == 0.8
    estimate = mhe.step(Y[-1], U[-1])
    assert estimate.parameters == {"a": estimate.x[1]}


def test_checkpoints_pickles_and_foreign_windows(tmp_path):
    plant = make_plant("flash")
    (_, Y, U, _), mhe = plant.trial(0), plant.estimator("ekf", 3)
    cost = ArrivalCost(plant.model, 3, **plant.options, arrival="ekf")
    for k in range(8):
        cost.update(mhe.step(Y[k], U[k]).window.x, Y[max(k - 3, 0) : k + 1], U[max(k - 3, 0) : k + 1])
    mhe.save(tmp_path / "state")
    twins = (
        make_plant("flash").estimator("ekf", 3).restore(tmp_path / "state"),
        pickle.loads(pickle.dumps(mhe)),
    )
    estimate = mhe.step(Y[8], U[8])
    assert_allclose(cost.prior.cov, estimate.prior.cov, atol=1e-9)
    for twin in twins:
        assert_array_equal(twin.step(Y[8], U[8]).x, estimate.x)
    am.MHE(decay(0.5)).save(tmp_path / "state")
    with pytest.raises(ValueError, match="its model"):
        am.MHE(decay(0.6)).restore(tmp_path / "state")


def test_the_study_has_nonlinear_baselines():
    study = horizon_study(replace(make_plant("cstr"), samples=30, settling=15), ["ekf"], [2], 1, workers=1)
    for name in "extended", "unscented", "ensemble":
        assert study.cell(f"{name} Kalman filter").fie_distance < 0.4 * study.cell("FIE").rmse


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u, p: [math.exp(x[0])], "Write np.exp"),
        (lambda x, u, p: [float(x[0])], "leave out float"),
        (lambda x, u, p: [1 if x[0] > 0 else 0], "if_else"),
        (lambda x, u, p: [max(x[0], 0)], "np.fmax"),
        (lambda x, u, p: [x[0], 1], "1 values; got 2"),
        (lambda x, u, p: [u[0]], "u has 0"),
        (lambda x, u, p: [p.k], "no parameter 'k'"),
        (lambda x: x, r"f\(x, u, p\)"),
    ],
)
def test_a_function_that_cannot_be_traced(f, message):
    with pytest.raises(ValueError, match=message):
        am.NonlinearModel(f, lambda x, u, p: x, 1, Q=1, R=1)


def test_index_3_is_refused_by_name():
    with pytest.raises(ValueError, match="index 3"):
        am.DAEModel(
            lambda x, z, u, p: [x[1], z[0]],
            lambda x, z, u, p: [x[0] - 1],
            lambda x, z, u, p: [x[0]],
            2,
            1,
            dt=1,
            Q=1,
            R=1,
        )


@pytest.mark.parametrize("kind", ["nan", "newton"])
def test_a_failing_model_leaves_the_estimator_usable(kind):
    if kind == "nan":
        model = am.ODEModel(
            lambda x, u, p: [np.sqrt(u[0]) - x[0]], lambda x, u, p: x, 1, nu=1, dt=1, Q=1, R=1
        )
    else:
        model = am.DAEModel(
            lambda x, z, u, p: z - x,
            lambda x, z, u, p: z**2 - u,
            lambda x, z, u, p: x,
            1,
            1,
            nu=1,
            dt=1,
            Q=1,
            R=1,
            z0=1,
        )
    mhe, twin = am.MHE(model, 1), am.MHE(model, 1)
    for y in 1, 2, 3:
        with pytest.raises(am.ModelError, match=r"u = \[-1"):
            mhe.step(y, -1)
        assert_array_equal(mhe.step(y, 4).x, twin.step(y, 4).x)


def test_the_search_stays_where_the_model_is_defined():
    model = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: np.sqrt(x), 1, Q=0.1, R=1e-4)
    for x0, bounds in (4.0, None), (0.0, (0, None)):
        run = am.MHE(model, 2, x0, 100.0, x_bounds=bounds).run([0.1, 0.12, 0.1, 0.11])
        assert_allclose(run.x[:, 0], np.square([0.1, 0.12, 0.1, 0.11]), atol=1e-4)


def test_an_infeasible_nonlinear_window():
    model = am.NonlinearModel(lambda x, u, p: x**2 + 2, lambda x, u, p: x, 1, Q=0, R=1)
    with pytest.raises(am.InfeasibleError):
        am.MHE(model, 2, x_bounds=(-1, 1)).run([0.5, 0.5])
    assert am.MHE(model, 2, x_bounds=(-1, 1), on_infeasible="relax").run([0.5, 0.5]).status[-1] == "relaxed"


def test_the_command_takes_a_python_model(command, tmp_path):
    source = "import arrival_mhe as am\nprint('hello')\n"
    source += "model = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: x, 1, Q=1, R=1)\n"
    (tmp_path / "m.py").write_text(
        source + "estimator = dict(horizon=1, loss=am.Huber(50))\ncolumns = dict(outputs='y')", "utf-16"
    )
    (tmp_path / "log.csv").write_text("y\n1\n2\n3\n4\n")
    assert_allclose(float(command("estimate", "m.py", "log.csv").stdout.split()[-1]), 115 / 34)
    for ending, message in (
        ("1 / 0", "line 4: ZeroDivision"),
        ("estimater = {}", "'estimator'"),
        ("del model", "define `model`"),
    ):
        (tmp_path / "m.py").write_text(source + ending)
        with pytest.raises(ValueError, match=message):
            am.read_model(tmp_path / "m.py")


def test_the_unscented_filter_equals_filterpys():
    from filterpy.kalman import JulierSigmaPoints, UnscentedKalmanFilter

    def f(x, *_):
        return np.array([x[0] + np.sin(x[1]), 0.5 * x[0] * x[1]])

    def h(x, *_):
        return np.array([np.exp(x[0] / 3)])

    ours = filters.UnscentedKalmanFilter(am.NonlinearModel(f, h, 2, Q=0.1, R=0.2), [0.3, 0.5], 0.4)
    theirs = UnscentedKalmanFilter(2, 1, 1, h, f, JulierSigmaPoints(2, kappa=1))
    theirs.x, theirs.P, theirs.Q, theirs.R = (
        ours.step(None),
        0.4 * np.eye(2),
        0.1 * np.eye(2),
        0.2 * np.eye(1),
    )
    for y in 1.2, 0.9, 1.5:
        theirs.predict()
        theirs.sigmas_f = theirs.points_fn.sigma_points(theirs.x, theirs.P)  # filterpy 1.4.5 does not
        theirs.update([y])
        assert_allclose(ours.step(y), theirs.x, atol=1e-12)
