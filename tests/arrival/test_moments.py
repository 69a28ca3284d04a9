"""Truncation, the `moments` updater, the posterior mean and the stand-alone filters."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from systems import filterpy_run, random_system, scalar

import arrival_mhe as am
from arrival_mhe import filters
from arrival_mhe.benchmarks import horizon_study, make_plant
from arrival_mhe.filters.truncation import truncated


@pytest.mark.parametrize(
    ("a", "b"), [(0, np.inf), (-1, 2), (-np.inf, -3), (7, 7.5), (40, np.inf), (3, 3 + 1e-6), (-500, -499)]
)
def test_truncated_moments_equal_quadrature(a, b):
    near = np.clip(0, a, b)
    span = max(a - near, -12 / max(1, abs(near) / 4)), min(b - near, 12 / max(1, abs(near) / 4))
    mass, first, second = (
        integrate.quad(lambda d, n=n: d**n * np.exp(-d * near - d * d / 2), *span, epsabs=0)[0]
        for n in range(3)
    )
    expected = (
        np.log(mass) + stats.norm.logpdf(near),
        near + first / mass,
        second / mass - (first / mass) ** 2,
    )
    assert_allclose(truncated(float(a), float(b)), expected, rtol=1e-7)


def test_the_mean_of_one_bounded_state_is_exact():
    posterior = stats.truncnorm(0.5 / np.sqrt(0.5), np.inf, -0.5, np.sqrt(0.5))
    assert_allclose(
        am.MHE(scalar(), 0, x_bounds=(0, None), estimate="mean").step(-1).x, posterior.mean(), atol=2e-3
    )
    assert_allclose(filters.TruncatedKalmanFilter(scalar(), x_bounds=(0, None)).step(-1), posterior.mean())


def test_the_mean_of_a_window_equals_monte_carlo():
    rng, Y = np.random.default_rng(0), np.array([0.3, -0.5, 1.0, 0.2])
    x = np.cumsum(np.hstack([rng.normal(size=(10**6, 1)), np.abs(rng.normal(size=(10**6, 3)))]), axis=1)
    weights = np.exp(-0.5 * ((x - Y) ** 2).sum(axis=1)) * (x <= 1.5).all(axis=1)
    mhe = am.MHE(scalar(), 3, w_bounds=(0, None), x_bounds=(None, 1.5), estimate="mean")
    assert_allclose([mhe.step(y) for y in Y][-1].window.x[:, 0], weights @ x / weights.sum(), atol=0.02)


@given(seed=st.integers(0, 10_000), estimate=st.sampled_from(["mode", "mean"]), horizon=st.integers(0, 3))
def test_distant_bounds_leave_the_kalman_filter(seed, estimate, horizon):
    model, x0, P0, Y, U = random_system(seed, gaps=0.2)
    far = dict.fromkeys(["x_bounds", "w_bounds", "v_bounds"], (-1e4, 1e4))
    x = am.MHE(model, horizon, x0, P0, estimate=estimate, **far).run(Y, U).x
    assert_allclose(x, filterpy_run(model, x0, P0, Y, U)[0], atol=1e-7)


@given(seed=st.integers(0, 10_000), estimate=st.sampled_from(["mode", "mean"]))
def test_moments_does_not_depend_on_units(seed, estimate):
    model, x0, P0, Y, _ = random_system(seed, samples=10, nu=0, gaps=0.2)

    def run(unit):
        scaled = am.LinearModel(model.A, C=model.C / unit, G=model.G, Q=model.Q * unit**2, R=model.R)
        mhe = am.MHE(scaled, 2, x0 * unit, P0 * unit**2, w_bounds=(0, 2 * unit), estimate=estimate)
        return mhe.run(Y).x / unit

    assert_allclose(run(2.0**-12), run(1.0), atol=1e-5)


@pytest.mark.parametrize(
    ("law", "limit"),
    [("half-normal", 0.85), ("exponential", 1.4), ("uniform", 1.4), ("sparse", 1.4), ("zero", 1.4)],
)
def test_two_steps_are_enough(law, limit):
    study = horizon_study("rao", ["moments"], [2], 20, law=law, seed=7000, with_baselines=False)
    cell = study.cell("moments", 2)
    assert cell.rmse <= limit * study.cell("FIE").rmse and cell.divergence_rate == 0


@pytest.mark.parametrize("plant", ["level-resting", "constant-on-bound", "tanks-emptying", "second-order"])
def test_a_state_on_its_bound_is_not_pushed_off(plant):
    study = horizon_study(
        plant, ["ekf", "smoother", "active-set", "moments"], [2], 5, seed=7000, with_baselines=False
    )
    *others, ours = (cell.rmse for cell in study.cells[1:])
    assert ours <= 1.25 * min(others)


@pytest.mark.parametrize(
    "kind", [filters.KalmanFilter, filters.UnscentedKalmanFilter, filters.TruncatedKalmanFilter]
)
@pytest.mark.parametrize("seed", range(4))
def test_stand_alone_filters_equal_filterpy(kind, seed):
    model, x0, P0, Y, U = random_system(seed, gaps=0.3)
    means, covariances = filterpy_run(model, x0, P0, Y, U)
    made = kind(model, x0, P0)
    assert_allclose(made.run(Y, U), means, atol=1e-9)
    assert_allclose(made.P, covariances[-1], atol=1e-9)


def test_the_ensemble_filter_converges_to_the_kalman_filter():
    model, x0, P0, Y, U = random_system(1, gaps=0.3)
    means = filterpy_run(model, x0, P0, Y, U)[0]
    few, many = (
        np.std(filters.EnsembleKalmanFilter(model, x0, P0, n).run(Y, U) - means) for n in (100, 10_000)
    )
    assert many < few / 5


@pytest.mark.parametrize(
    ("name", "law"), [("rao", "uniform"), ("rao-gamma", None), ("rao-large", None), ("rao-constant", None)]
)
def test_a_long_run_does_not_lock_on_a_wrong_state(name, law):
    plant = replace(make_plant(name, law), samples=6000)
    X, Y, _, _ = plant.trial(0)
    moments, ekf = (
        np.sqrt(
            ((plant.estimator(arrival, 2).run(Y, covariance=False).x - X)[-2000:] ** 2).sum(axis=1).mean()
        )
        for arrival in ("moments", "ekf")
    )
    assert moments < 1.1 * ekf
