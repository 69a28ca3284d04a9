"""Wrapped readings must give what the same readings give without their jumps, on a model without angles."""

import math

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy import stats

import arrival_mhe as am
from arrival_mhe.arrival import ArrivalCost, updater_names
from arrival_mhe.arrival.adapters import ControlArrival, DoMPCArrival
from arrival_mhe.filters import (
    EnsembleKalmanFilter,
    KalmanFilter,
    TruncatedKalmanFilter,
    UnscentedKalmanFilter,
)

FILTERS = [KalmanFilter, TruncatedKalmanFilter, UnscentedKalmanFilter, EnsembleKalmanFilter]


def wheel(**options):
    """Its angle in degrees, and its speed."""
    return am.LinearModel([[1, 1], [0, 1]], C=np.eye(2), Q=[1, 4], R=[9, 25], **options)


def wheel_readings(count=30):
    rng = np.random.default_rng(0)
    Y = np.column_stack([300 + 50.0 * np.arange(count), np.full(count, 50.0)]) + rng.normal(0, 3, (count, 2))
    Y[7, 0] = Y[10] = np.nan
    return Y, np.column_stack([Y[:, 0] % 360, Y[:, 1]])


def passing(bearing, **options):
    """A position that is seen from the origin."""
    return am.NonlinearModel(
        lambda x, u, p: x, lambda x, u, p: [np.hypot(*x), bearing(x)], 2, Q=0.02, R=[0.01, 0.001], **options
    )


@pytest.fixture(scope="module")
def west():
    """A path along the cut of atan2, the model that wraps there, and one that has its cut on the other side."""
    rng = np.random.default_rng(1)
    north = 0.3 * np.sin(np.arange(16.0))
    Y = np.column_stack([np.hypot(2, north), math.pi - np.arctan(north / 2)]) + rng.normal(0, 0.03, (16, 2))
    Y[5, 1] = np.nan
    read = np.column_stack([Y[:, 0], np.angle(np.exp(1j * Y[:, 1]))])
    wrapping = passing(lambda x: np.arctan2(x[1], x[0]), angles=[1])
    return wrapping, read, passing(lambda x: math.pi + np.arctan2(-x[1], -x[0])), Y


def test_north_lies_between_359_and_1():
    model = am.LinearModel(1, C=1, Q=1, R=4, angles={0: 360})
    assert am.MHE(model, 5, 359, 4).run([359, 1]).x[-1, 0] == pytest.approx(359 + 6 / 7)
    assert KalmanFilter(model, 359, 4).run([359, 1])[-1, 0] == pytest.approx(359 + 6 / 7)


@pytest.mark.parametrize(
    "options",
    [
        *({"arrival": name} for name in updater_names()),
        *({"solver": name} for name in ("osqp", "cvxpy")),
        *({"loss": name} for name in ("huber", "fair", "hampel")),
        {"advanced_step": True},
        {"advanced_step": True, "loss": "huber"},
        {"estimate": "mean", "v_bounds": (-20, 20)},
        {"horizon": 0},
        {"horizon": None},
        {"v_law": stats.t(3, scale=3)},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_spinning_wheel_is_followed_through_its_turns(options):
    Y, read = wheel_readings()
    options = {"horizon": 3, "x0": [300, 45], "P0": 100} | options
    run = am.MHE(wheel(angles={0: 360}), **options).run(read)
    plain = am.MHE(wheel(), **options).run(Y)
    np.testing.assert_allclose(run.x, plain.x, atol=1e-5)
    np.testing.assert_allclose(run.y - run.predicted, plain.y - plain.predicted, atol=1e-5)
    assert run.prediction_error() == pytest.approx(plain.prediction_error())


@pytest.mark.parametrize("loss", [None, "huber"])
def test_smoothing_counts_the_turns_from_an_unknown_speed(loss):
    Y, read = wheel_readings(200)
    run = am.MHE(wheel(angles={0: 360}), 1, [300, 0], 1e4, loss=loss).smooth(read)
    np.testing.assert_allclose(run.x, am.MHE(wheel(), 1, [300, 0], 1e4, loss=loss).smooth(Y).x, atol=1e-5)


def test_gross_errors_do_not_drag_a_robust_smoother_round():
    model = am.LinearModel(1, C=1, Q=1, R=4, angles={0: 360})
    Y = np.zeros(30)
    Y[10:13] = 120, 210, 290
    assert np.abs(am.MHE(model, 1, loss="hampel").smooth(Y).x).max() < 1e-3


@pytest.mark.parametrize("kind", ["linear", "auto", "ipopt"])
def test_a_reading_changes_its_turn_when_later_ones_say_so(kind):
    options = {"Q": 0, "R": 100, "angles": {0: 360}}
    model = am.LinearModel(1, C=1, **options)
    if kind != "linear":
        model = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: x, 1, **options)
    mhe = am.MHE(model, None, 0, 25, solver=kind.replace("linear", "auto"))
    run = mhe.run([190] + [100] * 5)  # seen from 0, the first is -170
    assert run.x[[0, -1], 0] == pytest.approx([-170 / 5, (190 + 500) / 10], abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        *({"arrival": name} for name in updater_names()),
        {"solver": "ipopt"},
        {"loss": "huber"},
        {"loss": "hampel"},
        {"advanced_step": True},
        {"max_iterations": 1},
        {"v_law": stats.t(3, scale=0.03)},
        {"horizon": 0, "arrival": "ukf"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_cut_of_atan2_does_not_show(west, options):
    wrapping, read, smooth, Y = west
    options = {"horizon": 2, "x0": [-2, 0.01], "P0": 0.1} | options
    run, plain = am.MHE(wrapping, **options).run(read), am.MHE(smooth, **options).run(Y)
    assert run.status == plain.status
    np.testing.assert_allclose(run.x, plain.x, atol=1e-6)
    np.testing.assert_allclose(run.P, plain.P, atol=1e-8)
    np.testing.assert_allclose(run.y - run.predicted, plain.y - plain.predicted, atol=1e-6)


@pytest.mark.parametrize(
    "wrap",
    [lambda a: a % 360, lambda a: np.degrees(np.arctan2(np.sin(np.radians(a)), np.cos(np.radians(a))))],
)
def test_a_state_that_f_wraps_counts_its_turns(wrap):
    def model(h):
        return am.NonlinearModel(
            lambda x, u, p: [wrap(x[0] + x[1]), x[1]], h, 2, Q=[1, 4], R=[9, 25], angles={0: 360}
        )

    Y, read = wheel_readings()
    with pytest.warns(UserWarning, match="f wraps the state x1") as caught:
        wrapping = model(lambda x, u, p: x)
    assert caught[0].filename == __file__
    run, plain = am.MHE(wrapping, 3, [300, 45], 100).run(read), am.MHE(wheel(), 3, [300, 45], 100).run(Y)
    np.testing.assert_allclose(run.x, plain.x, atol=1e-5)
    with pytest.raises(ValueError, match="Let it grow"):
        model(lambda x, u, p: [x[0], x[0] + x[1]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "f", [np.sin, lambda x: 9 * np.sin(x), lambda x: 0 * x, lambda x: x + 0.5 * np.sin(x)]
)
def test_other_periodic_functions_are_left_alone(f):
    model = am.NonlinearModel(lambda x, u, p: f(x), lambda x, u, p: x, 1, Q=1, R=1, angles=0)
    assert model.transition(0, [])(np.array([20.0])) == pytest.approx(f(20.0))


def test_a_fit_across_the_cut(west):
    wrapping, read, smooth, Y = west
    fitted, plain = am.fit(wrapping, read, x0=[-2, 0]).run, am.fit(smooth, Y, x0=[-2, 0]).run
    np.testing.assert_allclose(fitted.x, plain.x, atol=1e-6)
    np.testing.assert_allclose(fitted.y - fitted.predicted, plain.y - plain.predicted, atol=1e-6)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("P0", [0.01, 0.2])
def test_filters_across_the_cut(west, kind, P0):
    wrapping, read, smooth, Y = west
    ours, plain = kind(wrapping, [-2, 0.01], P0), kind(smooth, [-2, 0.01], P0)
    np.testing.assert_allclose(ours.run(read), plain.run(Y), atol=1e-9)
    np.testing.assert_allclose(read[-1] - ours.predicted, Y[-1] - plain.predicted, atol=1e-9)


def test_the_extended_filter_is_filterpys(west):
    wrapping, read, _, _ = west
    theirs = ExtendedKalmanFilter(2, 2)
    theirs.x, theirs.Q, theirs.R = np.array([-2.0, 0.01]), wrapping.Q.copy(), wrapping.R.copy()
    ours = KalmanFilter(wrapping, theirs.x, 1.0)
    for y in read[6:]:
        theirs.update(
            y,
            lambda x: np.array([x / np.hypot(*x), np.array([-x[1], x[0]]) / (x @ x)]),
            lambda x: np.array([np.hypot(*x), np.arctan2(x[1], x[0])]),
            residual=lambda a, b: np.array([a[0] - b[0], math.remainder(a[1] - b[1], math.tau)]),
        )
        np.testing.assert_allclose(ours.step(y), theirs.x, atol=1e-10)
        theirs.predict()


@pytest.mark.parametrize("P0", [30.0, 1e6])
def test_sigma_points_may_lie_many_turns_apart(P0):
    model = am.NonlinearModel(
        lambda x, u, p: x, lambda x, u, p: [np.arctan2(np.sin(x[0]), np.cos(x[0]))], 1, Q=0, R=1, angles=0
    )
    ukf = UnscentedKalmanFilter(model, 3.0, P0)
    assert ukf.step(-3.0)[0] == pytest.approx(3 + (math.tau - 6) * P0 / (P0 + 1))
    assert ukf.P.item() == pytest.approx(P0 / (P0 + 1))


def test_sigma_points_around_a_close_landmark_do_not_follow_the_tangent(west):
    wrapping, _, _, _ = west
    plain = passing(lambda x: np.arctan2(x[1], x[0]))
    results = [UnscentedKalmanFilter(m, [0.1, 0], [1e-4, 1]).step([0.5, 1.0]) for m in (wrapping, plain)]
    np.testing.assert_allclose(*results)


@pytest.mark.parametrize("arrival", ["ekf", "ukf", "smoother", "moments"])
def test_an_arrival_cost_follows_the_estimator(west, arrival):
    _, wheel_read = wheel_readings()
    for model, read, x0 in (west[0], west[1], [-2, 0.01]), (wheel(angles={0: 360}), wheel_read, [300, 45]):
        mhe, cost = am.MHE(model, 2, x0, arrival=arrival), ArrivalCost(model, 2, x0, arrival=arrival)
        np.testing.assert_allclose(cost.posterior(read[1]).mean, KalmanFilter(model, x0).step(read[1]))
        for k, y in enumerate(read):
            estimate = mhe.step(y)
            np.testing.assert_allclose(cost.prior.mean, estimate.prior.mean, atol=1e-5)
            cost.update(estimate.window.x, read[max(k - 2, 0) : k + 1])


def test_other_solvers_cannot_wrap():
    with pytest.raises(ValueError, match=r"np\.unwrap"):
        ControlArrival(wheel(angles=0), 2).compute_estimate(None, None)
    with pytest.raises(ValueError, match=r"np\.unwrap"):
        DoMPCArrival(wheel(angles=0), 2).attach(None)


def test_late_readings_and_the_explicit_estimator():
    Y, read = wheel_readings(12)
    results = []
    for model, rows in (wheel(angles={0: 360}), read), (wheel(), Y):
        mhe = am.MHE(model, 5, [300, 45], 100)
        mhe.run(np.where(np.arange(12)[:, None] == 9, np.nan, rows))
        results.append([mhe.amend(rows[9], 2).x, am.ExplicitMHE(model, 5, [300, 45]).run(rows).x[-1]])
    np.testing.assert_allclose(*results)


def test_checkpoints_and_model_files(tmp_path):
    _, read = wheel_readings()
    (tmp_path / "wheel.toml").write_text(
        "[model]\nA = [[1, 1], [0, 1]]\nC = [[1, 0], [0, 1]]\nQ = [1, 4]\nR = [9, 25]\nangles = {0 = 360}\n"
    )
    mhe = am.MHE(wheel(angles={0: 360}), 3, [300, 45], 100)
    mhe.run(read[:20])
    mhe.save(tmp_path / "saved")
    resumed = am.read_model(tmp_path / "wheel.toml").estimator(horizon=3).restore(tmp_path / "saved")
    np.testing.assert_allclose(resumed.run(read[20:]).x, mhe.run(read[20:]).x)
    for other in wheel(), wheel(angles=[0]):
        with pytest.raises(ValueError, match="differs in its model"):
            am.MHE(other, 3).restore(tmp_path / "saved")


def test_every_model_class_takes_angles_and_keeps_them():
    options = {"dt": 1, "Q": 1, "R": 4, "nu": 1, "angles": {0: 360}}
    ode = am.ODEModel(lambda x, u, p: u, lambda x, u, p: x, 1, **options)
    dae = am.DAEModel(lambda x, z, u, p: u, lambda x, z, u, p: z - x, lambda x, z, u, p: z, 1, 1, **options)
    for model in ode, dae, am.CarlemanModel(ode, 1), am.LinearModel(1, 1, 1, Q=1, R=4, angles={0: 360}):
        assert am.MHE(model, 5, 359, 4).run([359, 1], [0, 0]).x[-1, 0] == pytest.approx(359 + 6 / 7)
        assert model.with_input_disturbance(1).angles == {0: 360}
    assert am.CarlemanModel(ode, 1, angles={0: 24}).with_input_disturbance(1).angles == {0: 24}


@pytest.mark.parametrize(
    "angles", [1, [1], "yaw", ["Yaw"], np.array([1]), {"yaw": math.tau}, range(1, 2)], ids=str
)
def test_spellings(angles):
    assert wheel(angles=angles, output_names=["speed", "yaw"]).angles == {1: math.tau}


@pytest.mark.parametrize(
    "angles",
    [True, [False, True], [2], [-1], [0.5], "yaw", [0, "y1"], {0: 0}, {0: "deg"}, [[0, 360]]],
    ids=str,
)
def test_mistakes(angles):
    with pytest.raises(ValueError, match="angles"):
        wheel(angles=angles)


def test_residuals():
    model = wheel(angles={"y1": 360})
    np.testing.assert_array_equal(model.residual([1, 1], [359, 359]), [2, -358])
    np.testing.assert_array_equal(model.residual([[np.nan, 0], [725, 0]], [0, 1]), [[np.nan, -1], [5, -1]])
    np.testing.assert_array_equal(model.residual(pd.DataFrame({"y2": [1], "y1": [2]}), [359, 0]), [[3, 1]])
    compass = am.LinearModel(1, C=1, Q=1, R=1, angles={0: 360})
    np.testing.assert_array_equal(compass.residual([1, 358], 359), [2, -1])
    np.testing.assert_array_equal(compass.residual([1, 358], [[359], [0]]), [2, -2])
    with pytest.raises(ValueError, match="2 outputs"):
        model.residual([1, 2, 3], [1, 2, 3])
