"""A filterpy filter as an updater gives the Kalman filter, in filterpy 1.4.5 and 2.0 alike."""

import threading
from concurrent.futures import ThreadPoolExecutor

import filterpy.kalman as fk
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import filterpy_run

import arrival_mhe as am
from arrival_mhe.arrival import FilterpyUpdater

MODEL = am.LinearModel([[0.9, 0.2], [0, 0.7]], C=[[1, 0], [1, 1]], Q=[0.3, 0.5], R=[[1, 0.3], [0.3, 1]])
Y = np.random.default_rng(0).normal(size=(10, 2))
Y[3] = Y[0, 1] = Y[5, 0] = np.nan
FUNCTIONS = {"dt": 1, "fx": lambda x, dt: MODEL.A @ x, "hx": lambda x: MODEL.C @ x}


class OwnEnsemble(fk.EnsembleKalmanFilter):
    def predict(self):
        super().predict()


FILTERS = {
    "kalman": lambda: fk.KalmanFilter(2, 2),
    "extended": lambda: fk.ExtendedKalmanFilter(2, 2),
    "fading": lambda: fk.FadingKalmanFilter(1.0, 2, 2),
    "root": lambda: fk.SquareRootKalmanFilter(2, 2),
    "information": lambda: fk.InformationFilter(2, 2),
    "unscented": lambda: fk.UnscentedKalmanFilter(2, 2, **FUNCTIONS, points=fk.JulierSigmaPoints(2, 1)),
    "simplex": lambda: fk.UnscentedKalmanFilter(2, 2, **FUNCTIONS, points=fk.SimplexSigmaPoints(2)),
    "cubature": lambda: fk.CubatureKalmanFilter(2, 2, **FUNCTIONS),
    "ensemble": lambda: fk.EnsembleKalmanFilter(np.zeros(2), np.eye(2), 2, N=400, **FUNCTIONS),
    "own ensemble": lambda: OwnEnsemble(np.zeros(2), np.eye(2), 2, N=400, **FUNCTIONS),
}


def configured(made):
    made.F, made.H, made.Q, made.R = MODEL.A, MODEL.C, MODEL.Q, MODEL.R
    made.R_inv = np.linalg.inv(MODEL.R)
    return made


def updater(kind, **arguments):
    if kind == "extended":
        arguments |= {"HJacobian": lambda x: MODEL.C, "Hx": FUNCTIONS["hx"]}
    made = configured(FILTERS[kind]())
    return FilterpyUpdater(made, **arguments) if arguments else made


def assert_kalman(kind, arrival, model=MODEL, P0=((1, 0), (0, 1))):
    x = am.MHE(model, 1, P0=P0, arrival=arrival).run(Y).x
    expected, _ = filterpy_run(model, [0, 0], P0, Y, np.zeros((len(Y), 0)))
    assert_allclose(x, expected, atol=0.06 if "ensemble" in kind else 1e-6, rtol=0)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("P0", [np.eye(2), np.zeros((2, 2)), np.diag([2.0, 0.0]), np.ones((2, 2))])
def test_any_filter_is_the_kalman_filter_from_any_prior(kind, P0):
    assert_kalman(kind, updater(kind), P0=P0)


@pytest.mark.parametrize("kind", ["kalman", "extended", "fading", "unscented", "cubature", "ensemble"])
@pytest.mark.parametrize("R", [None, 0.2, np.array([[0.5, -0.2], [-0.2, 0.3]])])
def test_a_missing_channel_is_not_counted_with_R_as_an_argument(kind, R):
    model = am.LinearModel(MODEL.A, C=MODEL.C, Q=MODEL.Q, R=MODEL.R if R is None else R)
    assert_kalman(kind, updater(kind, R=R), model)


@pytest.mark.parametrize(("kind", "argument"), [("root", {"R2": 0.5}), ("information", {"R_inv": 4.0})])
def test_a_missing_channel_is_not_counted_with_other_forms_of_R(kind, argument):
    assert_kalman(kind, updater(kind, **argument), am.LinearModel(MODEL.A, C=MODEL.C, Q=MODEL.Q, R=0.25))


def test_a_singular_and_vague_prior_is_refused_where_it_must_be_inverted():
    with pytest.raises(ValueError, match="cannot work with a singular covariance"):
        am.MHE(MODEL, 1, P0=np.full((2, 2), 1e9), arrival=updater("information")).run(Y)


@pytest.mark.parametrize(
    "bank",
    [
        lambda filters: fk.IMMEstimator(filters, [0.5, 0.5], np.eye(2)),
        lambda filters: fk.MMAEFilterBank(filters, [0.5, 0.5], 2),
    ],
)
def test_a_bank_of_filters_is_refused(bank):
    with pytest.raises(TypeError, match="ignores the covariance"):
        am.MHE(MODEL, 1, arrival=bank([updater("kalman"), updater("kalman")]))


class Steady(fk.KalmanFilter):
    predict = fk.KalmanFilter.predict_steadystate


class Resetting(fk.KalmanFilter):
    def predict(self):
        self.P = np.eye(2)


@pytest.mark.parametrize("kind", [Steady, Resetting])
def test_another_filter_that_ignores_P_is_refused(kind):
    with pytest.raises(ValueError, match="ignores the covariance"):
        am.MHE(MODEL, 1, arrival=configured(kind(2, 2))).run(Y)


@pytest.mark.parametrize("kind", ["ensemble", "own ensemble"])
def test_an_ensemble_and_the_global_generator_leave_each_other_alone(kind):
    estimators = [am.MHE(MODEL, 1, arrival=updater(kind)) for _ in range(3)]
    alone = estimators.pop().run(Y).x
    np.random.seed(5)  # noqa: NPY002
    drawn = []
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(estimator.run, Y) for estimator in estimators]
        while not all(run.done() for run in runs):
            drawn.append(np.random.random())  # noqa: NPY002
            threading.Event().wait(1e-4)
    for run in runs:
        assert_array_equal(run.result().x, alone)
    assert_array_equal(drawn, np.random.RandomState(5).random(len(drawn)))
