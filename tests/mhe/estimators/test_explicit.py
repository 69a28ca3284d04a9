import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import random_system, scalar

import arrival_mhe as am
from arrival_mhe.base.checks import bounds
from arrival_mhe.benchmarks.plants.linear import slides_example


def cvxpy_run(model, Y, U, horizon, x0, alpha, x_bounds=None, every=1):
    """Each window as the slides state it. Yields the sample and its trajectory."""
    lower, upper = bounds(x_bounds, model.nx, "x_bounds")
    mhe, previous = am.ExplicitMHE(model, horizon, x0, alpha=alpha, x_bounds=x_bounds), [np.array(x0, float)]
    for k in range(len(Y)):
        ours, first = mhe.step(Y[k], U[k]), max(k - horizon, 0)
        if k % every == 0:
            x, cost, constraints = cp.Variable((k + 1 - first, model.nx)), 0, []
            for i, j in enumerate(range(first, k + 1)):
                seen = ~np.isnan(Y[j])
                if seen.any():
                    residual = (Y[j] - model.D @ U[j] - model.C @ x[i])[seen]
                    cost += cp.sum_squares(
                        np.linalg.inv(np.linalg.cholesky(model.R[np.ix_(seen, seen)])) @ residual
                    )
                if j < k:
                    A, b, _, _ = model.transition(j, U[j])
                    constraints.append(x[i + 1] == A @ x[i] + b)
            for i in np.flatnonzero(np.isfinite(lower)):
                constraints += [x[:, i] >= lower[i], x[:, i] <= upper[i]]
            cost += alpha * cp.sum_squares(x - np.array(previous[-1 - horizon :]))
            cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
            yield ours, x.value
        previous = [*ours.window.x, model.transition(k, U[k])(ours.x)]


@pytest.mark.parametrize("number", [1, 2])
def test_the_slides_examples_match_cvxpy(number):
    model, options, (X, Y, U, _) = slides_example(number, 61)
    for ours, theirs in cvxpy_run(model, Y, U, 50, **options, every=10):
        assert_allclose(ours.window.x, theirs, atol=1e-5, rtol=0)
    assert_allclose(ours.x[:2], X[-1], atol=0.05)


def test_example_2_keeps_its_bounds_and_finds_the_disturbance():
    model, options, (_, Y, U, _) = slides_example(2, 100)
    x = am.ExplicitMHE(model, 50, **options).run(Y, U).x
    assert x[:, 0].min() >= 0.0 and x[:, 0].max() == 0.2
    assert_allclose(x[-1, 2], -0.46, atol=0.03)
    assert am.ExplicitMHE(model, 50, options["x0"]).run(Y, U).x[:, 0].max() > 0.5


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("horizon", [0, 4])
def test_varying_models_with_gaps_and_bounds_match_cvxpy(seed, horizon):
    fixed, x0, _, Y, U = random_system(seed, samples=8, gaps=0.3)
    A = fixed.A * np.linspace(0.5, 0.9, 8)[:, None, None]
    model = am.LinearModel(A, 0.02 * fixed.B, fixed.C, fixed.D, Q=1, R=fixed.R)
    for ours, theirs in cvxpy_run(model, Y, U, horizon, x0, 0.3, (-0.3, 0.4)):
        assert_allclose(ours.window.x, theirs, atol=1e-5, rtol=0)
        assert ours.status == "optimal" and ours.iterations == 1


def test_without_forgetting_it_is_least_squares():
    assert_allclose(am.ExplicitMHE(scalar(), 2, alpha=0).run([1, 2, 6, 4]).x[:, 0], [1, 1.5, 3, 4])


def test_an_infeasible_window_raises_or_relaxes():
    with pytest.raises(am.InfeasibleError):
        am.ExplicitMHE(scalar(B=1), 3, x_bounds=(0, 1)).run([0, 0], [2, 2])
    run = am.ExplicitMHE(scalar(B=1), 3, x_bounds=(0, 1), on_infeasible="relax").run([0, 0], [2, 2])
    assert run.status == ["optimal", "relaxed"]


@pytest.mark.parametrize("continuous", [False, True])
def test_an_input_disturbance_serves_the_mhe_too(continuous):
    model = scalar(A=-0.5 if continuous else 0.5, B=1, D=0.2, Q=1e-6, R=1e-4, dt=1, continuous=continuous)
    x, Y = np.zeros(1), []
    for k in range(40):
        Y.append(model.sensor(k, np.array([1.7]))(x))
        x = model.transition(k, np.array([1.7]))(x)
    assert_allclose(
        am.MHE(model.with_input_disturbance(1e-3), 3).run(Y, np.ones(40)).x[-1, 1], 0.7, atol=1e-6
    )


def test_an_undetectable_disturbance_is_refused_by_name():
    model = scalar(A=0.5, B=[1, 2], input_names=["a", "b"])
    with pytest.raises(ValueError, match=r"not detectable.*d_a - 0.5 d_b"):
        model.with_input_disturbance(1.0)
    assert model.with_input_disturbance(1.0, "b").state_names == ("x1", "d_b")


@pytest.mark.parametrize("seed", range(8))
def test_observability_finds_a_planted_subspace_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(7, 7)) / 5, rng.normal(size=(2, 7))
    A[:5, 5:], C[:, 5:] = 0.0, 0.0
    T = 10.0 ** rng.uniform(-5, 5, size=(7, 1)) * np.linalg.qr(rng.normal(size=(7, 7)))[0]
    model = am.LinearModel(T @ A @ np.linalg.inv(T), C=C @ np.linalg.inv(T), Q=1, R=1)
    for seen in am.observability(model), am.observability(model, U=np.zeros((9, 0))):
        assert seen.rank == 5
        planted = np.linalg.solve(T, seen.directions.T)
        assert_allclose(planted[:5] / np.linalg.norm(planted, axis=0), 0.0, atol=1e-6)


def test_a_long_chain_is_observable():
    chain = 0.9 * np.eye(40) + 0.01 * np.eye(40, k=1)
    assert am.observability(am.LinearModel(chain, C=np.eye(40)[0], Q=1, R=1)).observable
    assert am.observability(am.LinearModel(chain, C=np.eye(40)[1], Q=1, R=1)).unobservable == ["x1"]
