"""IPOPT takes the SQP's options, and gives its statuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am

MODEL = am.NonlinearModel(lambda x, u, p: [0.9 * x[0]], lambda x, u, p: [x[0] + x[0] ** 3], nx=1, Q=1, R=0.01)
TIGHT = {"x_bounds": (0, 1), "v_bounds": (-0.1, 0.1)}
each_solver = pytest.mark.parametrize("solver", ["auto", "ipopt"])


@each_solver
def test_an_infeasible_window_raises(solver):
    mhe = am.MHE(MODEL, 2, solver=solver, **TIGHT)
    mhe.step(0.625)
    with pytest.raises(am.InfeasibleError, match="relax"):
        mhe.step(5.0)
    assert mhe.step(0.625).status == "optimal"


def test_a_relaxed_window_is_the_sqps():
    ours, ipopt = (
        am.MHE(MODEL, 2, solver=solver, on_infeasible="relax", **TIGHT).run([0.625, 5.0])
        for solver in ("auto", "ipopt")
    )
    assert list(ipopt.status) == list(ours.status) == ["optimal", "relaxed"]
    assert_allclose(ipopt.x, ours.x, atol=1e-5)


@each_solver
@pytest.mark.parametrize("limit", [1, 2])
def test_the_iteration_limit_is_kept_and_reported(solver, limit):
    estimate = am.MHE(MODEL, 2, solver=solver, max_iterations=limit, x_bounds=(0, 9)).step(10.0)
    assert estimate.status == "iteration-limit"
    assert abs(estimate.x[0] - 2.0) > 0.1  # where it would converge
    assert 0 <= estimate.x[0] <= 9


def test_a_looser_tolerance_takes_fewer_iterations():
    loose, tight = (
        am.MHE(MODEL, 2, solver="ipopt", tolerance=tolerance, x_bounds=(0, 1.5)).step(10.0)
        for tolerance in (10.0, 1e-8)
    )
    assert loose.iterations < tight.iterations
    assert np.abs(tight.x - 1.5) < 1e-9
