"""The dual active-set method: for windows on which pivoting fails, and for the windows of a constant model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import clarabel_solution, random_qp

import arrival_mhe as am
from arrival_mhe.benchmarks.random_windows import record, rescaled
from arrival_mhe.benchmarks.window_judge import fault_in
from arrival_mhe.qp import InfeasibleError, make_solver, residuals
from arrival_mhe.qp.riccati import springs
from arrival_mhe.qp.riccati.active_set import NO_GUESS, QUICK_ROUNDS, ActiveSet
from arrival_mhe.qp.riccati.dual.constant import ConstantWindows
from arrival_mhe.qp.riccati.dual.search import proposed_forces

HORIZON = 40


def constant_qp(seed, nx=4, T=8):
    """Without gaps, with the first stage's model throughout, and with soft rows, so that it stays feasible."""
    qp = random_qp(seed, nx=nx, T=T)
    model = {name: getattr(qp, name)[:1] for name in ("A", "G", "Q_root", "C", "R_root")}
    return qp._replace(y=np.nan_to_num(qp.y), softness=qp.softness + 0.01, **model)


def squeezed_plant(samples, continuous=False, seed=7):
    """An estimator's options and readings, with bounds that cut off a third of a state's values."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(8, 8))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    G, C = rng.normal(size=(8, 4)), rng.normal(size=(3, 8))
    X = np.zeros((samples, 8))
    for k in range(samples - 1):
        X[k + 1] = A @ X[k] + G @ np.abs(rng.normal(size=4))
    limits = np.full((2, 8), np.inf) * [[-1.0], [1.0]]
    limits[:, -1] = np.quantile(X[:, -1], [0.15, 0.85])
    options = {"horizon": HORIZON, "P0": 1.0, "x_bounds": tuple(limits)}
    if continuous:
        model = am.LinearModel(A=A - np.eye(8), G=G, C=C, Q=1.0, R=0.01, continuous=True, dt=1.0)
    else:
        model = am.LinearModel(A=A, G=G, C=C, Q=1.0, R=0.01)
        options["w_bounds"] = (0, None)
    return options | {"model": model}, X @ C.T + 0.1 * rng.normal(size=(samples, 3))


class Recorder:
    """Notes each window with its start, and solves it without the dual method."""

    def __init__(self):
        self.windows = []

    def solve(self, qp, guess=None, shift=0):
        sides = NO_GUESS if guess is None else guess.multipliers.copy()
        solution = ActiveSet().solve(qp, sides, shift, QUICK_ROUNDS)
        solution = solution or make_solver("riccati", max_pivots=0).solve(qp)
        self.windows.append((qp._make(array.copy() for array in qp), sides, shift, solution))
        return solution


def recorded(options, Y):
    recorder = Recorder()
    run = am.MHE(**options, solver=recorder).run(Y)
    return run.x, recorder.windows[HORIZON + 1 :]


@pytest.mark.parametrize("seed", range(30))
def test_the_forces_are_the_optimums_from_any_guess(seed):
    qp = random_qp(seed)
    guess = np.random.default_rng(seed).integers(-1, 2, qp.sizes.solution_shapes.multipliers).astype(float)
    for start in NO_GUESS, guess:
        solution = ActiveSet().solve(qp, proposed_forces(qp, start, 0), 0, 1)
        assert_allclose(solution.z, clarabel_solution(qp), atol=1e-5)


def test_no_forces_are_proposed_for_an_infeasible_window():
    qp = random_qp(0, nx=3, T=5)
    lower = qp.lower.copy()
    lower[0, 0] = qp.mean[0] + 1.0
    impossible = qp._replace(root=0 * qp.root, lower=lower, upper=qp.upper + 2.0)
    assert proposed_forces(impossible, NO_GUESS, 0) is None


@pytest.mark.parametrize("prior", [1.0, 30.0, 1e-3])
@pytest.mark.parametrize("seed", range(8))
def test_a_constant_window_equals_clarabel_whatever_its_prior(seed, prior):
    qp = constant_qp(seed)
    qp = qp._replace(root=prior * qp.root)
    solution = ConstantWindows().solve(qp, NO_GUESS, 0)
    assert residuals(qp, solution).worst < 1e-6
    assert_allclose(solution.z, clarabel_solution(qp), atol=1e-5)


@pytest.mark.parametrize("name", ["A", "G", "Q_root", "C", "R_root", "E"])
def test_a_reference_serves_no_other_model(name):
    qp = constant_qp(1)
    windows = ConstantWindows()
    assert windows.solve(qp, NO_GUESS, 0) is not None
    stages = getattr(qp, name).repeat(len(qp.y), axis=0)
    assert windows.solve(qp._replace(**{name: stages}), NO_GUESS, 0) is not None
    stages[3] *= 1.0 + 1e-12
    assert windows.solve(qp._replace(**{name: stages}), NO_GUESS, 0) is None

    changed = qp._replace(**{name: 0.9 * getattr(qp, name)})
    solutions = [windows.solve(changed, NO_GUESS, 0) for _ in range(30)]
    assert solutions[0] is None
    assert_allclose(solutions[-1].z, clarabel_solution(changed), atol=1e-5)


def test_awkward_constant_windows_are_solved_rightly_or_not_at_all(monkeypatch):
    monkeypatch.setattr("arrival_mhe.qp.riccati.dual.constant._LEAST_VARIABLES", 0)
    solved = 0
    for number in range(60):
        windows = ConstantWindows()
        for case in list(record(5, number))[-4:]:
            solution = windows.solve(rescaled(case.qp, case.units), NO_GUESS, 0)
            if solution is not None:
                solved += 1
                x_units, _, v_units = case.qp.split(case.units)
                duals = solution.duals * np.append(x_units, v_units)
                assert fault_in(case.qp, solution._replace(z=solution.z / case.units, duals=duals)) is None
    assert solved > 40


@pytest.mark.parametrize("gaps", [False, True])
def test_windows_on_which_pivoting_diverges_need_no_springs(gaps, monkeypatch):
    options, Y = squeezed_plant(120)
    if gaps:
        Y[::9, 0] = np.nan
    expected, windows = recorded(options | {"arrival": "ekf"}, Y)
    assert (
        sum(ActiveSet().solve(qp, sides, shift, QUICK_ROUNDS) is None for qp, sides, shift, _ in windows) > 3
    )
    mhe = am.MHE(**options, arrival="ekf")
    mhe.run(Y[:HORIZON])
    monkeypatch.delattr(springs, "stiffen")
    assert_allclose(mhe.run(Y[HORIZON:]).x, expected[HORIZON:], atol=1e-6)


@pytest.mark.parametrize(("arrival", "continuous"), [("ekf", False), ("active-set", False), ("ekf", True)])
def test_an_estimators_sliding_windows_need_no_sweep_and_no_history(arrival, continuous):
    options, Y = squeezed_plant(90, continuous)
    _, windows = recorded(options | {"arrival": arrival}, Y)
    kept = ConstantWindows()
    for qp, sides, shift, expected in windows:
        solution = kept.solve(qp, sides, shift)
        assert_allclose(solution.z, expected.z, atol=1e-6)
    assert_array_equal(ConstantWindows().solve(qp, sides, shift).z, solution.z)


def test_a_restored_estimator_goes_on_as_the_original(tmp_path):
    options, Y = squeezed_plant(130)
    Y[100, 1] = np.nan
    original = am.MHE(**options, arrival="ekf")
    original.run(Y[:80])
    original.save(tmp_path / "state.npz")
    restored = am.MHE(**options, arrival="ekf")
    restored.restore(tmp_path / "state.npz")
    copies = restored, pickle.loads(pickle.dumps(original))
    expected = original.run(Y[80:]).x
    for copy in copies:
        assert_array_equal([copy.step(y).x for y in Y[80:]], expected)


def test_a_large_infeasible_window_is_named_and_the_next_is_solved():
    options, Y = squeezed_plant(70)
    mhe = am.MHE(**options, arrival="ekf", v_bounds=(-3, 3))
    mhe.run(Y[:60])
    with pytest.raises(InfeasibleError):
        mhe.step(-1e3 * Y[60])
    assert mhe.step(Y[60]).status == "optimal"


@pytest.mark.parametrize("number", [23, 86])
def test_a_vague_prior_on_an_unseen_state_does_not_magnify_rounding(number):
    solver, windows = make_solver("riccati"), ConstantWindows()
    for case in list(record(11, number))[10:]:
        solution = windows.solve(case.qp, NO_GUESS, 0)
        if solution is not None:
            assert_allclose(solution.z, solver.solve(case.qp).z, atol=1e-7)
    assert windows.buffer_for(case.qp) is not None


def test_a_window_that_overflows_leaves_no_trace():
    qp = constant_qp(2)
    windows = ConstantWindows()
    expected = windows.solve(qp, NO_GUESS, 0)
    for overflowing in qp._replace(y=np.sign(qp.y) * 1e308), qp._replace(root=qp.root * 1e200):
        assert windows.solve(overflowing, expected.multipliers, 0) is None
        assert_array_equal(windows.solve(qp, NO_GUESS, 0).z, expected.z)


def test_estimators_of_one_model_do_not_disturb_each_other():
    model = am.LinearModel([[0.99, 0.2], [-0.1, 0.3]], C=[1, -3], G=[[0], [1]], Q=1, R=0.01)
    Y = np.random.default_rng(0).normal(-3, 2, 60)
    bounds = (0, None), (-0.5, 0.8)
    estimators = [am.MHE(model, 10, arrival="ekf", w_bounds=limits) for limits in bounds]
    found = np.array([[mhe.step(y).x for mhe in estimators] for y in Y])
    for place, limits in enumerate(bounds):
        expected = am.MHE(model, 10, arrival="ekf", w_bounds=limits, solver="osqp").run(Y).x
        assert_allclose(found[:, place], expected, atol=1e-6)
