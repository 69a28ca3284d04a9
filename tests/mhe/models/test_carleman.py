import warnings

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am
from arrival_mhe.benchmarks.plants.nonlinear import CARLEMAN_POINT, carleman_cstr
from arrival_mhe.models.carleman import ExpansionWarning

plant = carleman_cstr(steps=20)
X_OP = np.array(CARLEMAN_POINT["x_op"])


def lifted(order=2):
    return am.CarlemanModel(plant.model, order=order, **CARLEMAN_POINT)


def test_the_published_matrices():
    model = lifted()
    assert model.monomials == ["CA", "T", "CA CA", "CA T", "T T"]
    rows = [[-10.722006, -0.053518, 0, -0.573821, -0.00144], [2033.892518, 8.104193, 0, 120.046186, 0.301338]]
    assert_allclose(model.A[:2], rows, rtol=1e-7, atol=1e-6)
    assert_allclose(
        [model.B0[:, 0], model.D0[:, 0]], [[0, 2.09205, 0, 0, 0], [0.009067, -0.350294, 0, 0, 0]], atol=1e-6
    )


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_error_falls_with_the_next_power_of_the_distance(order):
    def error(size):
        x, u, w = X_OP + size * np.array([0.01, 2.0]), [311.1 + 3 * size], np.array([2 * size])
        return np.abs(lifted(order).step(x, u, w) - plant.model.simulate(0, x, u, w)).max()

    assert_allclose(np.log2(error(0.2) / error(0.1)), order + 1, atol=0.15)


@pytest.mark.parametrize("order", [1, 3])
def test_derivatives_equal_casadis(order):
    """CasADi differentiates a fine Runge-Kutta integration of the bilinear system."""
    model, v = lifted(order), ca.SX.sym("v", 4)
    deviation, u, w = (
        dict(zip(model.state_names, ca.vertsplit(v[:2] - X_OP), strict=True)),
        v[2] - 311.1,
        v[3],
    )
    xi = ca.vertcat(
        *(np.prod([deviation[name] for name in monomial.split()]) for monomial in model.monomials)
    )
    M = ca.DM(model.A) + ca.DM(model.B[0]) * u + ca.DM(model.D[0]) * w
    push = ca.DM(model.A0) + ca.DM(model.B0) * u + ca.DM(model.D0) * w
    for _ in range(60):
        inner = xi
        for k in 4, 3, 2, 1:
            inner = xi + 0.05 / 60 / k * (M @ inner + push)
        xi = inner
    point = np.array([0.1, 383.0, 315.0, 3.0])
    J, *H = ca.Function("d", [v], [ca.jacobian(xi[:2], v), ca.hessian(xi[0], v)[0], ca.hessian(xi[1], v)[0]])(
        point
    )
    jacobian, hessians = model.derivatives(point[:2], point[2], point[3])
    assert_allclose(jacobian, J.full(), rtol=1e-6)
    assert_allclose(hessians, [part.full() for part in H], rtol=1e-5, atol=1e-12)
    flow = model.transition(0, point[2:3]).with_noise(point[:2], point[3:], 4)
    assert_allclose(np.hstack([flow.A[0], flow.B[0], flow.G[0]]), jacobian, rtol=1e-10)


def test_it_goes_wherever_a_model_goes(tmp_path):
    _, Y, U, _ = plant.trial(0)
    exact = plant.estimator("moments", 3).run(Y[:8], U[:8]).x
    mhe, ipopt = (am.MHE(lifted(4), 3, solver=solver, **plant.options) for solver in ("auto", "ipopt"))
    x = mhe.run(Y[:8], U[:8]).x
    assert_allclose(x, exact, atol=2e-4)
    assert_allclose(ipopt.run(Y[:3], U[:3]).x, x[:3], atol=1e-5, rtol=0)
    mhe.save(tmp_path / "state")
    with pytest.raises(ValueError, match="its model"):
        am.MHE(lifted(3), 3, **plant.options).restore(tmp_path / "state")
    assert am.observability(lifted().with_input_disturbance(0.01)).rank == 3


def test_it_warns_only_far_from_its_point():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        lifted().step(X_OP + np.array([0.01, -2]))
    with pytest.warns(ExpansionWarning, match="raise the order"):
        am.MHE(lifted(), 2, P0=1e3).run([425, 425], [311.1] * 2)


def test_refusals():
    squared = am.ODEModel(lambda x, u, p: u**2 - x, lambda x, u, p: x, 1, nu=1, dt=1, Q=1, R=1)
    with pytest.raises(ValueError, match="not control-affine"):
        am.CarlemanModel(squared)
    with pytest.raises(ValueError, match="monomials, above the limit"):
        lifted(1000)


@pytest.mark.parametrize("nx", [1, 6, 9])
def test_the_series_slopes_equal_van_loans(nx):
    """With more slopes than one group of lanes holds, and an interval that is split."""
    rng = np.random.default_rng(nx)
    A, B = rng.normal(size=(nx, nx)) - 3 * np.eye(nx), rng.normal(size=(nx, 2))
    ode = am.ODEModel(
        lambda x, u, p: A @ x - x * x[::-1] + (B @ u) * (1 + x), lambda x, u, p: x, nx, nu=2, dt=0.7, Q=1, R=1
    )
    model, x, u = am.CarlemanModel(ode), 0.1 * rng.normal(size=nx), np.array([0.3, -0.2])
    tangents = model.tangents(0, np.array([x, x]), u[None])
    assert_allclose(
        np.hstack([tangents[0][0], tangents[1][0]]), model.derivatives(x, u)[0], atol=1e-11, rtol=1e-10
    )
