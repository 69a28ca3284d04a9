"""The default updater does no harm where its laws are wrong, or the data too few to tell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am
from arrival_mhe.benchmarks import make_plant
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.mixtures import unmeasure
from arrival_mhe.filters.stages import Stage


@pytest.mark.parametrize("horizon", range(6))
def test_readings_near_a_sensors_bound_do_not_make_it_sure(horizon):
    model = am.LinearModel(A=1, C=-0.0288363, Q=2.2e-6, R=5.2057e-4)
    Y = [-0.3989105, -0.4379904, -0.4347672, -0.4386529, -0.4302218, -0.3979367, -0.4434707]
    run = am.MHE(model, horizon, P0=1e4, v_bounds=(-0.0347845, 0.0399908)).run(Y)
    assert (np.abs(run.x - 14.389) < 4 * run.std).all()


def test_an_unseen_state_is_not_pushed_away_by_its_bound():
    model = am.LinearModel(np.eye(2), C=[1, 0], Q=1e-4, R=1)
    run = am.MHE(model, 1, x0=[0, 1], P0=1e10, x_bounds=([None, 0], None)).run(np.zeros(20))
    assert_allclose(run.x[:, 1], 1)


def test_a_state_without_noise_does_not_collapse_on_its_bound():
    model = am.LinearModel(A=1, C=[[0]], Q=0, R=1)
    run = am.MHE(model, 1, x_bounds=(0, None)).run(np.zeros(60))
    assert_allclose(run.std, 1)


@pytest.mark.parametrize("offset", [0.0, 300.0], ids=["usual reading", "far reading"])
@pytest.mark.parametrize("seed", range(5))
def test_unmeasure_undoes_a_kalman_update(seed, offset):
    rng = np.random.default_rng(seed)
    root, C = rng.normal(size=(5, 5)), rng.normal(size=(3, 5))
    # Far from singular, for the textbook formula's sake.
    R_root = np.eye(3) + np.triu(rng.normal(size=(3, 3)), 1)
    mean, y, P = rng.normal(size=5), rng.normal(size=3) + offset, root.T @ root
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R_root.T @ R_root)
    belief = Gaussian(mean + gain @ (y - C @ mean), np.linalg.cholesky(P - gain @ C @ P).T.copy())
    stage = Stage(np.eye(5), np.eye(5), np.zeros((0, 0)), np.zeros(5), C, R_root, y)
    unmeasure(belief, stage, Gaussian(mean, root))
    assert_allclose(belief.mean, mean, atol=1e-7)
    assert_allclose(belief.root.T @ belief.root, P, atol=1e-7)


@pytest.mark.parametrize(("spread", "residual"), [(1.0, 0.4), (1.1, 0.8), (2.3, 3.9), (7.0, 11.0)])
def test_a_mixture_that_no_gaussian_explains_gives_no_far_prior(spread, residual):
    """A robust loss would drop the reading, and the window would then stay at the prior's mean."""
    mixture = Gaussian(np.array([-residual, 0.0]), np.array([[spread, 3.0], [0.0, 15.0]]))
    before = mixture.mean.copy()
    sensor = Stage(np.eye(2), np.eye(2), np.zeros((0, 0)), np.zeros(2), np.eye(1, 2), np.eye(1), np.zeros(1))
    unmeasure(mixture, sensor, Gaussian(np.array([20.0, 0.0]), np.diag([40.0, 25.0])))
    deviations = np.linalg.solve(mixture.root.T, mixture.mean - before)
    assert np.linalg.norm(deviations) < 11


@pytest.mark.parametrize("name", ["random-zero", "batch"])
def test_it_is_near_the_best_where_a_narrow_prior_would_lose(name):
    plant = make_plant(name)
    trials = [plant.trial(seed) for seed in range(7000, 7008)]

    def error(arrival):
        runs = [plant.estimator(arrival, 2).run(trial.Y, covariance=False).x - trial.X for trial in trials]
        return np.linalg.norm(np.array(runs)[:, plant.settling :])

    assert error("moments") < 1.25 * min(error("ekf"), error("smoother"))
