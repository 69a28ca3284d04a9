"""do-mpc and python-control with our arrival cost are the Kalman filter of our model, or they refuse."""

import casadi
import control
import control.optimal
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import arrival_mhe as am
from arrival_mhe.arrival import ArrivalCost, ControlArrival, DoMPCArrival
from arrival_mhe.benchmarks.speed.peers import import_do_mpc

# Two temperatures near 300 K, with noise on the second.
A = np.array([[-1.0, 0.8], [0.5, -0.9]])
B = np.array([[0.2], [0.4]])
G = np.array([[0.0], [1.0]])
C = np.array([[1.0, 0.5]])
Q, R, DT, N, T = 0.3, 0.04, 0.5, 2, 7
X0 = np.array([300.0, 301.0])
U = 300 + 3 * np.cos(np.arange(T))[:, None]
Y = 450 + np.random.default_rng(0).normal(size=(T, 1))
PRECISE = {"minimize_options": {"ftol": 1e-12}, "minimize_kwargs": {"jac": "3-point"}}


def sampled(matrix, dt=DT):
    """The transition, and the response to this input matrix with the input held."""
    return signal.cont2discrete((A, matrix, C, 0), dt)[:2]


Ad, Bd = sampled(B)


def kalman(gain=G, Qs=(Q,) * T, Rs=(R,) * T, steps=(DT,) * T):
    reference, estimates = KalmanFilter(2, 1), []
    reference.x = X0.copy()
    for k in range(T):
        reference.update(Y[k], R=Rs[k], H=C)
        estimates.append(reference.x.copy())
        F, held = sampled(B, steps[k])
        reference.predict(u=U[k], B=held, F=F, Q=Qs[k] * gain @ gain.T)
    return np.array(estimates)[N:]


def ours(kind, Q=Q, R=R):
    """Our model, and the gain of its noise over a sample."""
    held = sampled(G)[1]
    functions = {"h": lambda x, u, p: C @ x, "nx": 2, "nu": 1, "dt": DT, "Q": Q, "R": R}
    if kind == "continuous":
        return am.LinearModel(A, B, C, G=G, Q=Q, R=R, dt=DT, continuous=True), G
    if kind == "discrete":
        return am.LinearModel(Ad, Bd, C, G=G, Q=Q, R=R, dt=DT), G
    if kind == "discrete, noise held":
        return am.LinearModel(Ad, Bd, C, G=held, Q=Q, R=R), held
    if kind == "ode":
        return am.ODEModel(lambda x, u, p: A @ x + B @ u, G=G, **functions), G
    return am.ODEModel(lambda x, u, p, w: A @ x + B @ u + G @ w, nw=1, **functions), held


MIXES = [
    *(
        (kind, "continuous")
        for kind in ["continuous", "discrete", "discrete, noise held", "ode", "ode, noise held"]
    ),
    *((kind, "discrete") for kind in ["continuous", "discrete", "ode"]),
]


def in_do_mpc(model, kind, t_step=DT, drift=0.0, bias=0.0, symbols="SX", noisy=1, upper=None):
    do_mpc = import_do_mpc()
    theirs = do_mpc.model.Model(kind, symbols)
    x = casadi.vertcat(theirs.set_variable("_x", "x0"), theirs.set_variable("_x", "x1"))
    u = theirs.set_variable("_u", "u")
    F, E = (A, B) if kind == "continuous" else (Ad, Bd)
    rhs = casadi.mtimes(F, x) + casadi.mtimes(E, u) + drift
    for i in range(2):
        theirs.set_rhs(f"x{i}", rhs[i], process_noise=i == noisy)
    theirs.set_meas("applied", u, meas_noise=False)
    theirs.set_meas("y", casadi.mtimes(C, x) + bias)
    adapter = DoMPCArrival(model, N, X0, arrival="smoother" if upper else "ekf", x_bounds=(None, upper))
    adapter.declare(theirs)
    theirs.setup()
    mhe = do_mpc.estimator.MHE(theirs)
    mhe.settings.t_step, mhe.settings.meas_from_data = t_step, True
    mhe.settings.supress_ipopt_output()
    mhe.scaling["_x", "x1"] = 30.0
    if upper:
        mhe.bounds["upper", "_x", "x1"] = upper[1]
    adapter.attach(mhe)
    mhe.setup()
    mhe.set_initial_guess()
    return adapter, mhe


def do_mpc_steps(adapter, samples=range(T)):
    return [adapter.make_step([U[k - 1, 0], Y[k, 0]]).ravel() for k in samples]


def do_mpc_run(model, kind, **options):
    return do_mpc_steps(in_do_mpc(model, kind, **options)[0])[N:]


def control_run(model, kind, t_step=DT, drift=0.0, bias=0.0, noisy=1, cost=(Q, R), times=None):
    F, E = (A, B) if kind == "continuous" else (Ad, Bd)
    system = control.nlsys(
        lambda t, x, inputs, p: F @ x + E @ inputs[1:] + np.eye(2)[noisy] * inputs[0] + drift,
        lambda t, x, inputs, p: C @ x + bias,
        states=2,
        inputs=["noise", "heat"],
        outputs=1,
        dt=0 if kind == "continuous" else t_step,
    )
    times = t_step * np.arange(T) if times is None else times
    adapter, estimates = ControlArrival(model, N, X0, arrival="ekf"), []
    for k in range(T - N):
        rows = slice(k, k + N + 1)
        problem = control.optimal.OptimalEstimationProblem(
            system,
            times[rows],
            control.optimal.gaussian_likelihood_cost(system, *cost),
            terminal_cost=adapter.terminal_cost,
            control_indices=["heat"],
            **PRECISE,
        )
        estimates.append(adapter.compute_estimate(problem, Y[rows].T, U[rows].T).states[:, -1])
    return estimates


each_code = pytest.mark.parametrize("run", [do_mpc_run, control_run])
each_kind = pytest.mark.parametrize("kind", ["continuous", "discrete"])


def assert_same(estimates, expected):
    assert_allclose(estimates, expected, atol=1e-5, rtol=0)


@each_code
@pytest.mark.parametrize(("our_kind", "their_kind"), MIXES)
def test_any_mix_of_time_bases_is_the_kalman_filter(run, our_kind, their_kind):
    model, gain = ours(our_kind)
    assert_same(run(model, their_kind), kalman(gain))


@each_code
@each_kind
def test_weights_that_vary_belong_to_their_samples(run, kind):
    Qs, Rs = Q * (1 + np.arange(T) % 3 * 4), R * (1 + np.arange(T) % 2 * 30)
    model, _ = ours("continuous", Qs[:, None, None], Rs[:, None, None])
    assert_same(run(model, kind), kalman(Qs=Qs, Rs=Rs))


@each_code
def test_a_continuous_model_takes_their_step(run):
    assert_same(
        run(ours("continuous")[0], "continuous", t_step=0.2), kalman(Qs=[Q * 0.4] * T, steps=[0.2] * T)
    )


def test_python_control_takes_uneven_times():
    steps = np.array([0.5, 0.3, 0.7, 0.5, 0.1, 0.6, 0.5])
    estimates = control_run(ours("continuous")[0], "continuous", times=np.cumsum(steps) - steps)
    assert_same(estimates, kalman(Qs=Q * steps / DT, steps=steps))


def test_python_control_takes_densities():
    assert_same(control_run(ours("continuous")[0], "continuous", cost=(Q / DT, R * DT)), kalman())


def test_python_control_with_other_weights_is_not_silent():
    with pytest.raises(ValueError, match="our model's Q and R"):
        control_run(ours("continuous")[0], "continuous", cost=(Q, 3 * R))
    with pytest.warns(UserWarning, match="our model's Q and R"):
        control_run(ours("discrete")[0], "discrete", cost=(3 * Q, R))


@each_code
@each_kind
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"drift": 0.02}, "does not follow"),
        ({"bias": 0.02}, "outputs differ"),
        ({"noisy": 0}, "follow|our G"),
    ],
)
def test_another_model_is_refused_far_from_the_origin(run, kind, fault, message):
    with pytest.raises(ValueError, match=message):
        run(ours("continuous")[0], kind, **fault)


@each_code
@pytest.mark.parametrize("our_kind", ["continuous", "discrete"])
def test_a_step_of_several_samples_is_refused(run, our_kind):
    with pytest.raises(ValueError, match=r"our .*dt"):
        run(ours(our_kind)[0], "continuous", t_step=2 * DT)


def test_do_mpc_takes_mx_symbols_and_our_dt():
    assert_same(do_mpc_run(ours("continuous")[0], "continuous", symbols="MX", t_step=None), kalman())


def test_do_mpc_bounds_the_states_at_the_samples():
    model, upper = ours("continuous")[0], [np.inf, 299.5]
    assert_allclose(
        do_mpc_run(model, "continuous", upper=upper),
        do_mpc_run(model, "discrete", upper=upper),
        atol=1e-4,
        rtol=0,
    )


@pytest.mark.parametrize("failing", [0, 4])
def test_a_failed_do_mpc_step_raises_and_leaves_no_trace(failing):
    adapter, mhe = in_do_mpc(ours("discrete")[0], "discrete")
    mhe.lb_opt_x["_u"], mhe.ub_opt_x["_u"] = 0.0, 400.0
    before = do_mpc_steps(adapter, range(failing))
    with pytest.raises(RuntimeError, match="do-mpc found no optimum"):
        adapter.make_step([1000.0, 450.0])
    after = do_mpc_steps(adapter, range(failing, T))
    assert_same([*before, *after][N:], kalman())
    assert_array_equal(mhe.data["_time"].ravel(), DT * np.arange(T))


def test_do_mpc_on_a_nonlinear_ode_is_our_estimator():
    model = am.ODEModel(lambda x, u, p: [1 - x[0] ** 2], lambda x, u, p: [x[0]], 1, dt=0.4, Q=0.05, R=0.02)
    readings = 1 + np.exp(-np.arange(6.0)) + 0.2 * np.sin(np.arange(6.0))
    do_mpc = import_do_mpc()
    theirs = do_mpc.model.Model("continuous")
    x = theirs.set_variable("_x", "x")
    theirs.set_rhs("x", 1 - x**2, process_noise=True)
    adapter = DoMPCArrival(model, N, 2.0, arrival="smoother")
    adapter.declare(theirs)
    theirs.setup()
    mhe = do_mpc.estimator.MHE(theirs)
    mhe.settings.meas_from_data = True
    mhe.settings.supress_ipopt_output()
    adapter.attach(mhe)
    mhe.setup()
    mhe.set_initial_guess()
    estimates = [adapter.make_step(y).ravel() for y in readings]
    assert_same(estimates[N:], am.MHE(model, N, 2.0, arrival="smoother").run(readings).x[N:])


@pytest.mark.parametrize("origin", [0.0, 300.0, 1e5])
def test_the_check_of_a_window_does_not_depend_on_the_origin(origin):
    model = am.LinearModel([[1, 1], [0, 1]], C=[1, 0], G=G, Q=0.01, R=0.01)
    X = np.array([[origin, 1.0], [origin + 1, 1.1]])
    ArrivalCost(model, 1, X[0], 0.01).update(X, X[:, 0])
    X[1, 0] += 0.05
    with pytest.raises(ValueError, match="does not follow"):
        ArrivalCost(model, 1, X[0], 0.01).update(X, X[:, 0])


@pytest.mark.parametrize("W", [None, [[0.5]]])
def test_noise_that_enters_nonlinearly_follows_the_model(W):
    model = am.NonlinearModel(
        lambda x, u, p, w: [x[0] + w[0] ** 2, x[1] * np.exp(w[0])], lambda x, u, p: [x[0]], 2, nw=1, Q=1, R=1
    )
    X = [[0.0, 1.0], [0.25, np.exp(0.5)]]
    assert np.isfinite(ArrivalCost(model, 1, X[0]).update(X, [0, 0], W=W).mean).all()
