"""Noise and bounds for one sample, jumps, and a late sample between two others."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose
from scipy import stats

import arrival_mhe as am

A = np.array([[0.9, 0.2], [-0.1, 0.7]])
C = np.array([[1.0, 0.5], [0.0, 1.0]])
Q, R = np.diag([0.3, 0.1]), np.diag([0.2, 0.5])
NAMES = {"state_names": ["a", "b"], "output_names": ["p", "q"]}
KALMAN_LIKE = ["ekf", "smoother", "active-set", "gradient", "ukf", "moments"]


def linear():
    return am.LinearModel(A, C=C, Q=Q, R=R, **NAMES)


def traced():
    return am.NonlinearModel(lambda x, u, p: A @ x, lambda x, u, p: C @ x, nx=2, Q=Q, R=R, **NAMES)


def walk(**options):
    return am.LinearModel(A=1, C=1, Q=1, R=1, **options)


def record(T=12, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, T, 2, 2))
    Rs, Qs = roots @ roots.mT + 0.05 * np.eye(2)
    return rng.normal(size=(T, 2)), Rs, Qs


def filterpy_run(Y, Rs, Qs, jumps=None):
    kalman = KalmanFilter(2, 2)
    kalman.x, kalman.F, kalman.H = np.zeros(2), A, C
    means, covariances = [], []
    for k, y in enumerate(Y):
        kalman.update(y, R=Rs[k])
        means.append(kalman.x.copy())
        covariances.append(kalman.P.copy())
        if k in (jumps or {}):
            J, c = jumps[k]
            kalman.x, kalman.P = J @ kalman.x + c, J @ kalman.P @ J.T
        kalman.predict(Q=Qs[k])
    return np.array(means), np.array(covariances)


def cases():
    for arrival in KALMAN_LIKE:
        yield linear, {"arrival": arrival}
        yield traced, {"arrival": arrival}
    yield from [(linear, {"solver": "osqp"}), (linear, {"solver": "cvxpy"}), (traced, {"solver": "ipopt"})]
    yield from [(linear, {"advanced_step": True}), (linear, {"estimate": "mean", "x_bounds": (-1e3, 1e3)})]
    yield from [(linear, {"horizon": 0}), (traced, {"horizon": 0}), (linear, {"horizon": None})]


@pytest.mark.parametrize(("model", "options"), list(cases()))
def test_each_samples_noise_and_jumps_give_the_kalman_filter(model, options):
    Y, Rs, Qs = record()
    Rs[:4], Qs[:5] = R, Q
    J, c = np.array([[0.5, 0.0], [0.3, 0.0]]), np.array([4.0, -1.0])
    mhe = am.MHE(model(), **{"horizon": 2} | options)
    first = mhe.run(Y[:3])
    after = mhe.jump(lambda x: J @ x + c)
    rest = mhe.run(Y[3:], R=Rs[3:], Q=Qs[3:])

    x, P = filterpy_run(Y, Rs, Qs, {2: (J, c)})
    assert_allclose(np.vstack([first.x, rest.x]), x, atol=1e-6)
    assert_allclose(np.vstack([first.P, rest.P]), P, atol=1e-7)
    assert_allclose(after.x, J @ x[2] + c, atol=1e-6)
    assert_allclose(after.P, J @ P[2] @ J.T, atol=1e-7)


def test_a_reading_keeps_its_R_across_a_gap():
    with pytest.warns(am.GapWarning):
        run = am.MHE(walk(dt=1), 2).run([1, 20], t=[0, 2], R=[1, 100])
    assert run.x[-1, 0] == pytest.approx(0.5 + 19.5 * 2.5 / 102.5)


@pytest.mark.parametrize("model", [linear, traced])
def test_smoothing_takes_the_same_conditions(model):
    Y, Rs, Qs = record()
    lower = np.full((12, 2), np.nan)
    lower[[3, 7], 0] = 2.0
    given = {"R": Rs, "Q": Qs, "x_bounds": (lower, None)}
    smoothed = am.MHE(model()).smooth(Y, **given)
    mhe = am.MHE(model(), None, solver="cvxpy")
    mhe.run(Y[:-1], R=Rs[:-1], Q=Qs[:-1], x_bounds=(lower[:-1], None))
    assert_allclose(smoothed.x, mhe.step(Y[-1], R=Rs[-1]).window.x, atol=1e-6)
    assert_allclose(smoothed.x[[3, 7], 0], 2.0)


def test_the_models_own_noise_changes_nothing_at_uneven_times():
    model = am.LinearModel(A=-0.3, C=1, Q=0.4, R=0.2, dt=1, continuous=True)
    Y, t = [1.0, 2.0, 0.5, 1.5, 1.0], [0.0, 0.7, 2.0, 2.4, 3.5]
    given = am.MHE(model, 1).run(Y, t=t, R=0.2, Q=[0.4] * 5)
    assert_allclose(given.x, am.MHE(model, 1).run(Y, t=t).x)


def test_what_a_condition_leaves_out_stays_as_usual():
    Y, _, _ = record(4)
    whole = am.MHE(linear(), 1).run(Y, R=np.tile([0.2, 3.0], (4, 1)))
    for R_given in pd.DataFrame({"Q": [3.0] * 4}), [{"q": 3.0}] * 4, {"q": 3.0}, [[None, 3.0]] * 4:
        assert_allclose(am.MHE(linear(), 1).run(Y, R=R_given).x, whole.x)


@pytest.mark.parametrize("model", [linear, traced])
@pytest.mark.parametrize(
    "options",
    [{"arrival": name} for name in am.arrival.updater_names()]
    + [{"solver": "osqp"}, {"loss": "huber"}, {"estimate": "mean"}, {"v_law": stats.t(5)}],
)
def test_a_bound_holds_for_its_sample_alone(model, options):
    mhe = am.MHE(model(), 2, x_bounds=([None, -9], None), **options)
    for _ in range(4):
        mhe.step([3.0, 0.0])
    assert mhe.step([3.0, 0.0], x_bounds=(None, {"a": 1.0})).x[0] <= 1.0
    later = mhe.step([3.0, 0.0])
    assert later.window.x[-2, 0] <= 1.0 < later.x[0]
    assert mhe.run([[3.0, 0.0]] * 6).x[-1, 0] > 2.0
    assert mhe.step([-40.0, -40.0], R=1e-2, x_bounds=([None, -10], None)).x[1] >= -10.0


def test_a_samples_bounds_equal_the_estimators_when_all_have_them():
    Y, _, _ = record()
    for model, solver in (linear, "auto"), (traced, "ipopt"):
        usual = am.MHE(model(), 3, x_bounds=(0, [1, None]), solver=solver).run(Y)
        given = am.MHE(model(), 3, solver=solver).run(Y, x_bounds=(0, [1, None]))
        assert_allclose(given.x, usual.x, atol=1e-6)


def test_the_explicit_estimator_keeps_a_bound_to_its_sample():
    mhe = am.ExplicitMHE(am.LinearModel(A=2, C=1, Q=0, R=1), 5, alpha=0)
    mhe.step(1.0, x_bounds=(None, 1.5))
    assert mhe.step(2.0).x[0] == pytest.approx(2.0)


def test_a_bound_still_acts_after_it_has_left():
    constant = am.LinearModel(A=1, C=1, Q=0, R=1)
    held = am.MHE(constant, 1, arrival="active-set")
    held.step(-3.0, x_bounds=(0, None))
    assert_allclose(held.run([-3.0] * 4).x, 0.0, atol=1e-12)
    told = am.MHE(constant, 1, v_law=stats.norm())
    told.step(np.nan, x_bounds=(0, None))
    assert told.run([np.nan] * 4).x[-1, 0] == pytest.approx(stats.halfnorm.mean())


def test_conditions_and_jumps_survive_a_checkpoint(tmp_path):
    Y, Rs, Qs = record()
    mhe = am.MHE(linear(), 3)
    mhe.run(Y[:6], R=Rs[:6], Q=Qs[:6], x_bounds=(-0.2, None))
    mhe.jump(lambda x: 2 * x + 1)
    mhe.save(tmp_path / "saved")
    restored = am.MHE(linear(), 3).restore(tmp_path / "saved")
    assert_allclose(restored.run(Y[6:]).x, mhe.run(Y[6:]).x, rtol=1e-12)


def test_a_failed_step_leaves_no_condition_behind():
    mhe, twin = (am.MHE(walk(), 2, v_bounds=(-1, 1)) for _ in range(2))
    for each in mhe, twin:
        each.step(0.0, R=2.0, x_bounds=(-5, 5))
    with pytest.raises(am.InfeasibleError):
        mhe.step(0.0, R=9.0, x_bounds=(3, 4))
    assert mhe.step(0.5).x == twin.step(0.5).x


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({}, {"R": [1, 2, 3]}, "shape"),
        ({}, {"R": -1}, "R"),
        ({}, {"Q": {"c": 1}}, "keys"),
        ({"x_bounds": (0, None)}, {"x_bounds": (None, -1)}, "crossed"),
        ({"loss": "huber"}, {"R": [[1, 0.5], [0.5, 1]]}, "diagonal"),
        ({"w_law": stats.expon()}, {"Q": [[1, 0.5], [0.5, 1]]}, "diagonal"),
    ],
)
def test_faulty_conditions_are_refused(options, given, message):
    with pytest.raises(ValueError, match=message):
        am.MHE(linear(), 2, **options).step([0, 0], **given)


def test_a_record_needs_a_condition_for_each_row():
    with pytest.raises(ValueError, match="each of the 3 rows"):
        am.MHE(linear()).run(np.zeros((3, 2)), R=np.eye(2))
    with pytest.raises(ValueError, match="no process noise"):
        am.ExplicitMHE(linear()).step([0, 0], Q=1)


def test_jumps_add_up_and_leave_earlier_estimates_alone():
    mhe = am.MHE(walk(dt=1), 2)
    assert mhe.jump(lambda x: x + 2) is None
    before = mhe.step(4.0, t=0)
    mhe.jump(lambda x: x + 1)
    after = mhe.jump(np.square)
    assert (before.x[0], before.P[0, 0]) == pytest.approx((3.0, 0.5))
    assert (after.x[0], after.P[0, 0]) == pytest.approx((16.0, 64 * 0.5))
    assert mhe.forecast(1).x[0, 0] == pytest.approx(16.0)
    with pytest.raises(ValueError, match="jumped"):
        mhe.step(4.0, t=0)
    for faulty in 3.0, lambda x: None, lambda x: [1, 2], lambda x: x * np.nan:
        with pytest.raises((TypeError, ValueError), match="jump"):
            mhe.jump(faulty)
    assert mhe.step(np.nan, t=1).predicted[0] == pytest.approx(16.0)


def test_a_dose_into_an_ode_decays_from_there():
    model = am.ODEModel(lambda x, u, p: -0.5 * x**2, lambda x, u, p: x, nx=1, dt=1, Q=0, R=1)
    mhe = am.MHE(model, 2, x0=1, P0=0)
    mhe.step(np.nan)
    mhe.jump(lambda x: x + 3)
    assert_allclose(mhe.run([np.nan] * 4).x[:, 0], 4 / (1 + 2 * np.arange(1, 5)), rtol=1e-5)


def test_a_late_sample_lands_at_its_own_time():
    mhe = am.MHE(am.LinearModel(A=0, B=1, C=1, Q=1e-4, R=1e-4, dt=1, continuous=True), 2)
    for t in range(3):
        mhe.step(np.nan, 10, t=t)
    assert mhe.amend(12.5, t=1.25).x[0] == pytest.approx(20.0)
    assert mhe.step(np.nan, 10, t=3).x[0] == pytest.approx(30.0)


@pytest.mark.parametrize("horizon", [2, 4, None])
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("arrival", ["ekf", "moments"])
def test_a_late_sample_equals_one_on_time(horizon, is_linear, arrival):
    F, B = np.array([[0.0, 1.0], [-1.0, -0.3]]), np.array([0.0, 1.0])
    noises = {"Q": Q, "R": R, "dt": 1}
    if is_linear:
        model = am.LinearModel(F, B, C, continuous=True, **noises)
    else:
        model = am.ODEModel(lambda x, u, p: F @ x + B * u[0], lambda x, u, p: C @ x, nx=2, nu=1, **noises)
    Y, _, _ = record(9)
    t, U = np.array([0, 1, 2, 3, 3.4, 4, 5, 6, 7]), np.array([1.0, -1, 2, 0.5, 0.5, 3, 1, 0, 2])
    Rs = [None] * 4 + [0.01] + [None] * 4
    punctual = am.MHE(model, horizon, arrival=arrival).run(Y, U, t=t, R=Rs)
    mhe = am.MHE(model, horizon, arrival=arrival)
    early = [0, 1, 2, 3, 5, 6]
    mhe.run(Y[early], U[early], t=t[early])
    assert_allclose(mhe.amend(Y[4], t=3.4, R=0.01).x, punctual.x[6], atol=1e-6)
    assert_allclose(mhe.run(Y[7:], U[7:], t=t[7:]).x, punctual.x[7:], atol=1e-6)


@pytest.mark.parametrize("x0", [360.0, 359.9999, 360.0003])
def test_a_jump_beside_a_step_of_its_function_keeps_the_covariance(x0):
    mhe = am.MHE(am.LinearModel(A=1, C=1, Q=1, R=1), x0=x0)
    mhe.step(x0)
    assert_allclose(mhe.jump(lambda x: x % 360).P, 0.5)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda R: pd.DataFrame(R)["north"]])
def test_R_may_have_the_names_of_the_columns_of_Y(form):
    mhe = am.MHE(am.LinearModel(np.eye(2), C=np.eye(2), Q=1, R=1))
    run = mhe.run(pd.DataFrame({"east": [1.0], "north": [1.0]}), R=form({"north": [3.0], "east": [1.0]}))
    assert_allclose(run.x, [[0.5, 0.25]])
