"""The explicit method, and the choice between it and Radau's, against scipy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import arrival_mhe as am
from arrival_mhe.symbolic.integration import adaptive


def model_of(rates, nx, dt, nu=0, **options):
    return am.ODEModel(
        lambda x, u, p: rates(x, u), lambda x, u, p: [x[0]], nx, nu=nu, dt=dt, Q=0, R=1, **options
    )


def flow(model, X, U=None, lengths=None, derivatives=True):
    count = len(X)
    U = np.zeros((count, 0)) if U is None else U
    lengths = np.full(count, model.dt) if lengths is None else lengths
    columns = (model.nx + model.nu) * derivatives
    return model.flow(X, np.zeros(X.shape), U, np.zeros((count, 0)), lengths, columns)


def reference(rates, x, u, dt, method="DOP853"):
    return solve_ivp(lambda t, x: rates(x, u), (0, dt), x, method, rtol=1e-12, atol=1e-30).y[:, -1]


@pytest.fixture
def implicit(monkeypatch):
    """The starts of the intervals that Radau's method is given."""
    starts = []
    integrate = adaptive.integrate

    def noted(method, points, lengths, columns):
        starts.extend(points.tolist())
        return integrate(method, points, lengths, columns)

    monkeypatch.setattr(adaptive, "integrate", noted)
    return starts


def pendulum(x, u):
    return [x[1], u[0] * np.cos(x[0]) - 9.81 * np.sin(x[0]) - 0.1 * x[1]]


def predators(x, u):
    return [x[0] * (1.5 - x[1]), x[1] * (x[0] - 3) / (1 + u[0] ** 2)]


def runaway(x, u):
    rate = x[0] * np.exp(x[1] / (1 + x[1] / 20))
    return [-0.05 * rate, 0.4 * rate - np.tanh(u[0]) * x[1]]


@pytest.mark.parametrize("rates", [pendulum, predators, runaway])
def test_a_plant_that_is_not_stiff_is_integrated_like_scipy_without_radau(rates, implicit):
    rng = np.random.default_rng(0)
    X, U, lengths = rng.uniform(0.3, 1, (11, 2)), rng.uniform(0.5, 1, (11, 1)), rng.uniform(0.01, 0.7, 11)
    found = flow(model_of(rates, 2, 1, nu=1), X, U, lengths)
    assert not implicit
    for k, (x, u, dt) in enumerate(zip(X, U, lengths, strict=True)):
        assert_allclose(found.F[k], reference(rates, x, u, dt), rtol=2e-7)
        shifts = 1e-5 * np.eye(3)
        ahead, behind = (
            [reference(rates, x + s[:2], u + s[2:], dt) for s in side] for side in (shifts, -shifts)
        )
        slopes = np.subtract(ahead, behind).T / 2e-5
        assert_allclose(np.hstack([found.A[k], found.B[k]]), slopes, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_linear_plants_of_any_speed_and_units_equal_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-9, 9, 4)
    modes = rng.normal(size=(4, 4))
    A = modes @ np.diag(-(10.0 ** rng.uniform(-1, 1, 4))) @ np.linalg.inv(modes)
    model = model_of(lambda x, u: units * (A @ (x / units)), 4, 1)
    X, lengths = rng.normal(size=(9, 4)), 10.0 ** np.linspace(-3, 1, 9)
    found = flow(model, X * units, lengths=lengths)
    for k, dt in enumerate(lengths):
        wanted = expm(A * dt)
        assert_allclose(found.F[k] / units, wanted @ X[k], rtol=1e-6)
        assert_allclose(found.A[k] * units / units[:, None], wanted, atol=1e-4 * np.abs(wanted).max())


def relaxing(x, u):
    return [-0.1 * x[0] * x[1], u[0] * (x[0] ** 2 - x[1])]


def test_only_the_stiff_intervals_go_to_radau(implicit):
    U = np.array([[0.5], [1e5], [2.0], [3e3], [5.0]])
    found = flow(model_of(relaxing, 2, 1, nu=1), np.ones((5, 2)), U)
    assert [start[-1] for start in implicit] == [1e5, 3e3]
    assert_allclose(found.F, [reference(relaxing, [1, 1], u, 1, "LSODA") for u in U], rtol=2e-7)


def test_an_interval_does_not_depend_on_the_others_or_on_the_derivatives_asked_for():
    rng = np.random.default_rng(1)
    X, U = rng.uniform(0.5, 2, (19, 2)), 10.0 ** rng.uniform(-2, 4, (19, 1))
    X[4] = np.nan
    model = model_of(relaxing, 2, 1, nu=1)
    together = flow(model, X, U)
    assert np.isfinite(np.delete(together.F, 4, axis=0)).all()
    assert_array_equal(flow(model, X, U, derivatives=False).F, together.F)
    for k in rng.permutation(19):
        alone = flow(model, X[k : k + 1], U[k : k + 1])
        assert_array_equal(alone.F[0], together.F[k])
        if k != 4:
            assert_array_equal(alone.A[0], together.A[k])


def test_a_table_of_the_input_needs_no_radau(implicit):
    valve = am.Table([0, 1, 3], [0, 2, 3], "linear")
    model = model_of(lambda x, u: [-valve(u[0]) * x[0]], 1, 0.5, nu=1)
    found = flow(model, np.ones((3, 1)), np.array([[0.25], [1.0], [2.0]]))
    assert_allclose(found.F[:, 0], np.exp(-0.5 * np.array([0.5, 2, 2.5])), rtol=1e-7)
    assert not implicit


def test_another_number_of_stages_asks_for_radau(implicit):
    found = flow(model_of(lambda x, u: [-x[0]], 1, 1, stages=7), np.ones((1, 1)))
    assert implicit == [[1.0]]
    assert_allclose(found.F, np.exp(-1), rtol=1e-11)
