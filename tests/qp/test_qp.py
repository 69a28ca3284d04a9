from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import NoReferenceError, clarabel_solution, random_qp

from arrival_mhe.benchmarks.random_windows import rescaled
from arrival_mhe.qp import SOLVERS, InfeasibleError, make_solver, residuals
from arrival_mhe.qp.feasibility import softened
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.workspace import allocate
from arrival_mhe.qp.sparse import SparseForm

each_solver = pytest.mark.parametrize("name", SOLVERS)
seeds = st.integers(0, 150)


@each_solver
@settings(max_examples=40)
@given(seed=seeds, degenerate=st.booleans())
def test_solver_equals_clarabel(name, seed, degenerate):
    qp = random_qp(seed, degenerate=degenerate)
    solution = make_solver(name).solve(qp)
    assert solution.status == "optimal"
    assert residuals(qp, solution).worst < 1e-6
    try:
        expected = clarabel_solution(qp)
    except NoReferenceError:
        reject()
    assert_allclose(solution.z, expected, atol=1e-5, rtol=0)


def test_the_random_problems_have_x_w_and_v_bounds_active_together():
    qp = random_qp(0, nx=12, T=10)
    active = make_solver("riccati").solve(qp).multipliers[:, : qp.E.shape[2]] != 0
    assert all(part.any() for part in qp.split(active))


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("seed", [360, 542, 578, 1183, 1378, 2223, 2371, 2677, 3186])
def test_interior_point_converges_where_mehrotra_stalls_or_cycles(seed, degenerate):
    qp = random_qp(seed, degenerate=degenerate)
    assert_allclose(
        make_solver("riccati", max_pivots=0).solve(qp).z, clarabel_solution(qp), atol=1e-5, rtol=0
    )


@each_solver
@settings(max_examples=10)
@given(seed=seeds)
def test_units_do_not_matter(name, seed):
    qp = random_qp(seed)
    units = 10 ** np.random.default_rng(seed).uniform(-6, 6, qp.E.shape[2])
    assert_allclose(make_solver(name).solve(rescaled(qp, units)).z / units, clarabel_solution(qp), atol=1e-5)


@each_solver
def test_a_reused_solver_is_not_misled_by_its_guess(name):
    solver = make_solver(name)
    solution = None
    for shift in range(4):
        qp = random_qp(3, nx=4, T=8)
        qp = qp._replace(mean=qp.mean + shift, root=qp.root * (1 + shift))
        solution = solver.solve(qp, solution, shift)
        assert_allclose(solution.z, clarabel_solution(qp), atol=1e-5)


@each_solver
@pytest.mark.parametrize("seed", range(4))
def test_an_infeasible_problem_is_named_and_its_softened_form_solved(name, seed):
    qp = random_qp(seed, nx=3, T=5)
    lower, upper = qp.lower.copy(), qp.upper.copy()
    lower[0, 0], upper[0, 0] = qp.mean[0] + 1.0, np.inf
    solver = make_solver(name)
    impossible = qp._replace(root=0 * qp.root, lower=lower, upper=upper)
    with pytest.raises(InfeasibleError):
        solver.solve(impossible)
    assert residuals(softened(impossible), solver.solve(softened(impossible))).worst < 1e-4
    assert_allclose(solver.solve(qp).z, clarabel_solution(qp), atol=1e-5)


@pytest.mark.parametrize("field", ["z", "duals", "multipliers"])
def test_the_optimality_check_sees_a_spoiled_solution(field):
    qp = random_qp(0, nx=4, T=6)
    solution = make_solver("riccati").solve(qp)
    assert residuals(qp, solution._replace(**{field: getattr(solution, field) + 1e-3})).worst > 1e-5


@given(seed=seeds, degenerate=st.booleans())
def test_spreads_equal_the_dense_posterior(seed, degenerate):
    qp = random_qp(seed, nx=3, T=4, degenerate=degenerate)
    held = HeldRows(qp)
    base = held.solve(0.0, 1.0).z
    # Under Gaussian observations, the mean moves by cov·Eᵀ/variance for each unit of a target.
    expected = np.zeros((4, qp.E.shape[1]))
    for k, row in np.ndindex(expected.shape):
        target = np.zeros_like(expected)
        target[k, row] = 1.0
        expected[k, row] = qp.E[0, row] @ (held.solve(target, 1.0).z - base)[k]
    assert_allclose(held.spreads()[1] ** 2, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_no_two_arrays_of_a_workspace_overlap(seed):
    work = allocate(random_qp(seed))
    assert not any(np.shares_memory(one, other) for one, other in combinations(work, 2))


@pytest.mark.parametrize("seed", range(5))
def test_a_packed_optimum_obeys_the_sparse_form(seed):
    qp = random_qp(seed)
    solution = make_solver("riccati").solve(qp)
    form = SparseForm(qp)
    u, row_duals = form.pack(solution.z, solution.duals, solution.multipliers)
    assert_allclose(np.clip(form.M @ u, form.lower, form.upper), form.M @ u, atol=1e-7)
    assert_allclose(form.weights * u + form.M.T @ row_duals, 0.0, atol=1e-7)
    assert form.M.has_sorted_indices
