"""The estimator: constraints, inputs, failures."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import RAO, random_system, rao_trial, scalar

import arrival_mhe as am

each_solver = pytest.mark.parametrize("solver", ["riccati", "osqp", "cvxpy"])


def direct_fit(Y, constraints):
    """The full-information problem on rao, written out by hand."""
    A, G, C = (np.array(RAO[name]) for name in "AGC")
    x, w = cp.Variable((len(Y), 2)), cp.Variable((len(Y) - 1, 1))
    v = Y - x @ C.T
    cost = cp.sum_squares(x[0]) + cp.sum_squares(w) + 100 * cp.sum_squares(v)
    problem = cp.Problem(cp.Minimize(cost), [x[1:] == x[:-1] @ A.T + w @ G.T, *constraints(x, w, v)])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


@each_solver
def test_bounds_and_inequalities_match_the_problem_written_by_hand(solver):
    Y = rao_trial(2, 12)[1]
    mhe = am.MHE(
        am.LinearModel(**RAO),
        None,
        solver=solver,
        x_bounds=([None, -1], [1.0, None]),
        w_bounds=(0, None),
        v_bounds=(-3, 3),
        inequalities=[am.Inequality(x=[1, 0], w=[0.1], upper=0.9)],
    )
    window = [mhe.step(y) for y in Y][-1].window
    expected = direct_fit(
        Y,
        lambda x, w, v: [x[:, 0] <= 1, x[:, 1] >= -1, w >= 0, cp.abs(v) <= 3, x[:-1, :1] + 0.1 * w <= 0.9],
    )
    assert window.multipliers[:, -1].any()
    assert_allclose(window.x, expected, atol=1e-5)


def test_convex_constraints():
    def ball(x, w, v):
        return [cp.norm(x, axis=1) <= 1.5]

    Y = rao_trial(2, 8)[1]
    x = am.MHE(am.LinearModel(**RAO), convex_constraints=ball).smooth(Y).x
    assert np.linalg.norm(x, axis=1).max() == pytest.approx(1.5)
    assert_allclose(x, direct_fit(Y, ball), atol=1e-4)


@pytest.mark.parametrize("solver", ["osqp", "cvxpy"])
@pytest.mark.parametrize("arrival", ["smoother", "active-set"])
def test_solvers_give_the_same_run(solver, arrival):
    Y = rao_trial(3, 25)[1]
    Y[7] = np.nan
    ours, theirs = (
        am.MHE(am.LinearModel(**RAO), 3, arrival=arrival, w_bounds=(0, None), solver=name).run(Y).x
        for name in ("riccati", solver)
    )
    assert_allclose(theirs, ours, atol=1e-5)


def test_run_is_a_loop_of_step_and_apply():
    model, x0, P0, Y, U = random_system(1)
    model = am.LinearModel(model.A, model.B, model.C, Q=1, R=1)
    mhe, looped = am.MHE(model, 3, x0, P0, x_bounds=(-1, 1)), []
    for y, u in zip(Y, U, strict=True):
        looped.append(mhe.step(y).x)
        mhe.apply(u)
    mhe.reset()
    assert_array_equal(mhe.run(Y, U).x, looped)


def test_estimates_outlive_later_steps_and_own_their_arrays():
    mhe = am.MHE(scalar(), 2)
    first = [mhe.step(y) for y in (1.0, 2.0, 3.0)][-1]
    first.x[:] = first.window.z[:] = first.prior.mean[:] = 99.0
    assert_allclose(mhe.step(4.0).x, 115 / 34)
    mhe.run(np.zeros(20_000), covariance=False)
    assert_allclose([first.window.x[-1, 0], first.P[0, 0], first.predicted[0]], [31 / 13, 8 / 13, 1.4])


@each_solver
def test_an_infeasible_window_raises_and_changes_nothing(solver):
    def estimator(**options):
        return am.MHE(scalar(), 1, x_bounds=(0, 2), v_bounds=(-1, 1), solver=solver, **options)

    mhe = estimator()
    mhe.run([1.0, 1.5])
    with pytest.raises(am.InfeasibleError, match="on_infeasible"):
        mhe.step(10.0)
    assert_allclose(mhe.step(0.5).x, estimator().run([1.0, 1.5, 0.5]).x[-1])
    relaxed = estimator(on_infeasible="relax").run([1.0, 10.0, 1.0, 1.0, 1.0])
    assert relaxed.status == ["optimal", "relaxed", "relaxed", "optimal", "optimal"]
    assert 2 < relaxed.x[1, 0] < 9


def test_a_failed_run_keeps_its_rows():
    with pytest.raises(am.InfeasibleError) as caught:
        am.MHE(scalar(), 1, x_bounds=(0, 2), v_bounds=(-1, 1)).run([1.0, 2.0, 10.0])
    assert_allclose(caught.value.run.x[:, 0], [0.5, 1.4])


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (np.array([np.inf]), 0, "y is infinite"),
        (1, np.nan, "u is nan"),
        (1, [np.inf], r"u\[0\] is inf"),
        ([1, 2], 0, r"y must have shape \(1,\); got \(2,\)"),
        ("1", 0, "y must be real"),
        (1j, 0, "y must be real"),
    ],
)
def test_a_bad_sample_is_as_if_it_never_came(y, u, message):
    mhe = am.MHE(scalar(B=1), 0)
    mhe.step(1, 0)
    with pytest.raises(ValueError, match=message):
        mhe.step(y, u)
    assert_allclose(mhe.step(2, 0).x, 1.4)


def test_an_input_is_never_assumed():
    mhe = am.MHE(scalar(B=1))
    mhe.step(1)
    with pytest.raises(ValueError, match="input is missing"):
        mhe.step(2)
    with pytest.raises(ValueError, match=r"step\(y, u\)"):
        am.MHE(scalar(B=1, D=1)).step(1)
    with pytest.raises(ValueError, match="no inputs"):
        am.MHE(scalar()).step(1, 1)


def test_a_masked_value_is_not_measured():
    assert_allclose(am.MHE(scalar()).run(np.ma.masked_equal([1, -999, 3], -999)).x[-1], 16 / 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizen": 3}, "no option 'horizen'; did you mean 'horizon'"),
        ({"horizon": -1}, "horizon must be a whole number"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"horizon": 10**9}, "above the limit"),
        ({"arrival": "smother"}, "did you mean 'smoother'"),
        ({"solver": "gurobi"}, "unknown solver 'gurobi'"),
        ({"on_infeasible": "ignore"}, "unknown on_infeasible"),
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\); got \(3,\)"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"P0": [[1, 2], [2, 1]]}, "P0 must be a covariance.*-1"),
        ({"x_bounds": (1, 0)}, "x_bounds are crossed"),
        ({"w_bounds": 0}, "w_bounds must be a pair"),
        ({"v_bounds": (np.nan, 1)}, "lower side of v_bounds"),
        ({"inequalities": [am.Inequality(x=[1], upper=1)]}, r"inequalities\[0\].x must have shape"),
        ({"convex_constraints": print, "solver": "osqp"}, "needs solver='cvxpy'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        am.MHE(am.LinearModel(**RAO), **options)


def test_import_is_light():
    heavy = "{'cvxpy', 'casadi', 'pandas', 'matplotlib', 'dask', 'filterpy'}"
    code = f"import sys, arrival_mhe; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
