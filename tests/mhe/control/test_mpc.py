import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from systems import as_functions, random_covariance, random_system, scalar

import arrival_mhe as am
from arrival_mhe.benchmarks.plants.nonlinear import carleman_cstr
from arrival_mhe.benchmarks.speed.control import IpoptPair, Loop, our_pair


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("horizon", [1, 7])
def test_with_the_riccati_cost_it_is_the_lqr(seed, horizon):
    (m, x, Q, _, _), R = random_system(seed), random_covariance(np.random.default_rng(seed), 2)
    P = solve_discrete_are(m.A, m.B, Q, R)
    gain = np.linalg.solve(R + m.B.T @ P @ m.B, m.B.T @ P @ m.A)
    for terminal in "riccati", P:
        mpc = am.MPC(m, horizon, state_weight=Q, input_weight=R, terminal_weight=terminal)
        assert_allclose([mpc.step(x).u, mpc.step(-2 * x).u], [-gain @ x, 2 * gain @ x], atol=1e-8, rtol=0)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("input_weight", [0.0, 0.3])
def test_a_bounded_problem_equals_cvxpy(seed, input_weight):
    m, start, _, Y, U = random_system(seed)
    setpoint, u0, limit = Y[0] * bool(not input_weight), 0.3 * np.tanh(U[0]), 1.5 + np.abs(m.A @ start).max()
    x, u = cp.Variable((7, m.nx)), cp.Variable((6, 2))
    moves = cp.diff(cp.vstack([u0[None], u]), axis=0)
    cost = 2 * cp.sum_squares(x[1:] @ m.C.T + u @ m.D.T - setpoint[None]) + cp.sum_squares(
        moves @ np.diag([0.5, 1])
    )
    rules = [
        x[0] == start,
        x[1:] == x[:-1] @ m.A.T + u @ m.B.T,
        cp.abs(u) <= 0.6,
        cp.abs(moves) <= 0.4,
        moves[3:] == 0,
    ]
    cp.Problem(cp.Minimize(cost + input_weight * cp.sum_squares(u)), [*rules, x[1:] <= limit]).solve(
        "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
    )
    for model in m, as_functions(m):
        plan = am.MPC(
            model,
            6,
            setpoint=setpoint,
            output_weight=2,
            move_weight=[0.25, 1],
            input_weight=input_weight,
            u0=u0,
            u_bounds=(-0.6, 0.6),
            move_bounds=(-0.4, 0.4),
            x_bounds=(None, limit),
            move_horizon=3,
        ).step(start)
        assert_allclose(plan.U, u.value, atol=1e-5)
        assert plan.status == "optimal"


@pytest.mark.parametrize("functions", [False, True])
def test_an_infeasible_problem_still_gives_an_input_within_its_bounds(functions):
    model = as_functions(scalar(B=1)) if functions else scalar(B=1)
    plan = am.MPC(model, setpoint=9, u_bounds=(-1, 1), x_bounds=(None, 2)).step(10)
    assert (plan.u, plan.status) == (-1, "relaxed")
    plan = am.MPC(model, setpoint=0, u_bounds=(-1, 1), move_bounds=(-0.1, 0.1), u0=5).step(0)
    assert (plan.u, plan.status) == (1, "relaxed")


def test_a_failing_model_is_reported_and_the_last_plan_goes_on():
    model = am.NonlinearModel(lambda x, u, p: np.sqrt(x) + u, lambda x, u, p: x, 1, nu=1, Q=1, R=1)
    mpc = am.MPC(model, 5, setpoint=4, u_bounds=(0, 3))
    good, bad = mpc.step(1), mpc.step(-1)
    assert (bad.status, bad.u) == ("failed", good.U[1])
    assert mpc.step(1).status == "optimal"


@pytest.mark.parametrize(
    "weights", [{}, {"input_weight": 1}, {"input_weight": 1, "terminal_weight": "riccati"}]
)
@pytest.mark.parametrize("advanced", [False, True])
def test_tracking_is_offset_free_with_a_wrong_gain_and_a_disturbance(weights, advanced):
    def final(model):
        pair = am.OutputFeedback(am.MHE(model, 3, advanced_step=advanced), am.MPC(model, **weights))
        quiet = {"noise": False, "sensor_noise": False}
        return pair.simulate(
            scalar(A=0.8, B=0.6), 0, 80, setpoints=np.repeat([1, 2], 40), input_disturbance=0.5, **quiet
        )

    model = scalar(A=0.8, B=0.5, Q=0.1)
    loop = final(model.with_input_disturbance(1.0))
    assert_allclose(loop.y[-1], 2, atol=1e-5)
    assert abs(final(model).y[-1] - 2) > 0.1


def test_on_a_linear_model_the_advanced_pair_is_the_full_one():
    model = scalar(A=1.1, B=1, Q=0.01, R=0.01)

    def loop(advanced):
        pair = am.OutputFeedback(
            am.MHE(model, 2, advanced_step=advanced), am.MPC(model, u_bounds=(-0.5, 0.5))
        )
        return pair.simulate(model, 3, 30)

    assert_allclose(loop(True).u, loop(False).u, atol=1e-8)
    assert [axis.get_ylabel() for axis in loop(False).plot().axes] == ["y1", "u1", "x1"]


def test_the_reactors_pairs_cost_what_ipopts_does():
    plant = carleman_cstr()

    def cost(pair):
        loop = Loop(plant, pair, seed=100)
        for k in range(plant.samples):
            loop.measure(k)
            loop.apply(loop.step(k))
        return loop.cost

    standard = cost(IpoptPair(plant))
    assert_allclose(cost(our_pair(plant, lifted=False)), standard, rtol=1e-3)
    assert cost(our_pair(plant, lifted=True)) < 1.05 * standard
    assert cost(our_pair(plant, lifted=True, advanced=True)) < 1.1 * standard


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"input_weight": 0}, "above zero"),
        ({"move_horizon": 11}, "move_horizon"),
        ({"move_bounds": (1, 2)}, "allow the input to stay"),
        ({"setpoint": [1, 2]}, "setpoint"),
        ({"u_bound": (0, 1)}, "'u_bounds'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        am.MPC(scalar(B=1), **options)


def test_with_every_output_free_the_input_stays():
    model = am.LinearModel(0.9, 1.0, 1.0, Q=1, R=1)
    plan = am.MPC(model, 4, setpoint=np.nan, u0=0.3).step([2.0])
    assert_allclose(plan.U, 0.3)
    assert plan.status == "optimal"
