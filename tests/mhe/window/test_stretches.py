"""The compiled loop gives what the loop in Python gives, to the last bit."""

import copy
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import arrival_mhe as am
from arrival_mhe.arrival import EKF, make_updater
from arrival_mhe.results.estimate import TrailEstimate

COMPILED = ["fixed", "ekf", "smoother", "active-set", "forgetting", "constant-trace", "gradient", "moments"]


class InPython:
    """A user's updater, which the compiled loop cannot call."""

    def __init__(self, name):
        self.inner = make_updater(name)

    def update(self, prior, window):
        return self.inner.update(prior, window)


def plant(continuous=False, feeds_through=True):
    A = [[-0.1, 0.2], [-0.1, -0.7]] if continuous else [[0.9, 0.2], [-0.1, 0.3]]
    options = {"dt": 0.5, "continuous": continuous, "x_op": [1, 0], "u_op": 2, "y_op": [0.5, 1]}
    return am.LinearModel(A, [1, 0.5], [[1, -3], [0, 1]], [0, 0.3 * feeds_through], Q=0.5, R=0.1, **options)


def pair(model, name="ekf", horizon=3, **options):
    options = {"x_bounds": ([0, -1], [4, None]), "w_bounds": (-0.2, None)} | options
    return (am.MHE(model, horizon, arrival=arrival, **options) for arrival in (name, InPython(name)))


def record(T, seed=0):
    rng = np.random.default_rng(seed)
    Y = rng.normal(1, 1, (T, 2))
    Y[: T // 2][rng.random((T // 2, 2)) < 0.15] = np.nan
    return Y, rng.normal(2, 0.2, T)


@pytest.mark.parametrize("horizon", [3, 8], ids=["pivoting", "dual method"])
@pytest.mark.parametrize("name", COMPILED)
def test_every_step_and_all_that_it_reports_are_the_same(name, horizon):
    fast, slow = pair(plant(), name, horizon, on_infeasible="relax")
    estimates = [(fast.step(y, u), slow.step(y, u)) for y, u in zip(*record(60), strict=True)]
    assert sum(isinstance(ours, TrailEstimate) for ours, _ in estimates) > 20
    for ours, theirs in estimates:
        assert ours.status == theirs.status
        for field in "x", "P", "predicted", "weights":
            assert_array_equal(getattr(ours, field), getattr(theirs, field))
        assert_array_equal(ours.window.z, theirs.window.z)
        assert_array_equal(ours.prior.cov, theirs.prior.cov)


@pytest.mark.parametrize("horizon", [1, 4])
def test_noise_laws_go_through_it_too(horizon, tmp_path):
    laws = {"w_law": [am.Law((3, 0), (1, stats.expon())), None], "v_law": stats.t(4, scale=0.3)}
    fast, slow = (am.MHE(plant(), horizon, x_bounds=(None, [6, None]), **laws) for _ in range(2))
    slow._session._stretcher = None
    Y, U = record(90)
    estimates = [(fast.step(y, u), slow.step(y, u)) for y, u in zip(Y[:60], U[:60], strict=True)]
    assert sum(isinstance(ours, TrailEstimate) for ours, _ in estimates) > 20
    for ours, theirs in estimates:
        for field in "x", "P", "predicted":
            assert_array_equal(getattr(ours, field), getattr(theirs, field))
    fast.save(tmp_path / "saved")
    assert_array_equal(fast.restore(tmp_path / "saved").run(Y[60:], U[60:]).x, slow.run(Y[60:], U[60:]).x)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("name", ["ekf", "moments"])
def test_a_long_run_with_gaps_and_repeats_is_the_same(continuous, name):
    Y, U = record(2500)
    intervals = np.full(2500, 0.5)
    intervals[[40, 41, 700, 1800]] = 1.5, 1.0, 0.6, 0.0
    Y[1799, 0] = Y[1800, 1] = np.nan
    with warnings.catch_warnings(action="ignore", category=am.GapWarning):
        ours, theirs = (mhe.run(Y, U, t=np.cumsum(intervals)) for mhe in pair(plant(continuous), name))
    assert_array_equal(ours.x, theirs.x)
    assert ours.status == theirs.status
    assert_allclose(ours.P, theirs.P, rtol=1e-12)
    assert_allclose(ours.predicted, theirs.predicted, atol=1e-12)


def test_any_other_call_may_come_between(tmp_path):
    def story(mhe):
        Y, U = record(200, 1)
        Y[:, 1] = np.nan
        for k, (y, u) in enumerate(zip(Y, U, strict=True)):
            yield mhe.step(y, t=0.5 * k, R=0.3 if k == 180 else None).x
            mhe.apply(u)
            if k == 30:
                yield mhe.amend([np.nan, 0.7], t=0.5 * 28).x
            if k == 50:
                yield mhe.forecast(3).x
            if k == 70:
                mhe.save(tmp_path / "saved")
                mhe.step(y, u)
                mhe.restore(tmp_path / "saved")
            if k in (90, 110):
                mhe = copy.copy(mhe) if k == 90 else pickle.loads(pickle.dumps(mhe))
            if k == 160:
                yield mhe.jump(lambda x: x + 0.1).x

    for ours, theirs in zip(*(list(story(mhe)) for mhe in pair(plant(feeds_through=False))), strict=True):
        assert_array_equal(ours, theirs)


def test_a_sample_that_fails_changes_nothing():
    Y, U = record(80)
    Y[:] = np.sin(np.arange(80) / 5)[:, None] * [1, 0]
    fast, slow = pair(plant(feeds_through=False), v_bounds=(-9, 9), w_bounds=(-3, 3))
    fast.run(Y[:40], U[:40])
    with pytest.raises(am.InfeasibleError) as caught:
        fast.run(np.vstack([Y[40:60], [1e3, 0]]), U[40:61])
    assert len(caught.value.run) == 20
    fast.run(Y[40:60], U[40:60])
    with pytest.raises(am.InfeasibleError):
        fast.step([1e3, 0], 1)
    assert_array_equal(fast.run(Y[60:], U[60:]).x, slow.run(Y, U).x[60:])


@pytest.mark.parametrize("options", [{"arrival": "ekf"}, {"w_bounds": (0, None)}, {"w_law": stats.expon()}])
def test_memory_stays_flat(options):
    mhe = am.MHE(am.LinearModel(A=0.5, C=1, Q=1, R=1), 2, **options)
    Y = np.random.default_rng(0).normal(2, 1, (20_000, 1))
    mhe.run(Y[:100])
    tracemalloc.start()
    try:
        for y in Y:
            mhe.step(y)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 1.5e6  # a tape and a trail; one array left behind at each sample would be 2 MB


def test_a_missing_input_is_still_refused():
    fast, _ = pair(plant(feeds_through=False))
    fast.run(*record(40))
    fast.step([0, 0])
    with pytest.raises(ValueError, match="input is missing"):
        fast.step([0, 0])


def test_a_subclass_keeps_its_own_methods():
    calls = []

    class Counted(EKF):
        def update(self, prior, window):
            calls.append("update")
            return super().update(prior, window)

    class Logged(am.MHE):
        def step(self, y, u=None, **options):
            calls.append("step")
            return super().step(y, u, **options)

    am.MHE(plant(), 2, arrival=Counted()).run(*record(50))
    Logged(plant(), 2, arrival="ekf").run(*record(50))
    assert (calls.count("update"), calls.count("step")) == (47, 50)


def under_way():
    """Two estimators, of which the first is in the compiled loop."""
    fast, slow = pair(plant())
    for y, u in zip(*record(40), strict=True):
        estimate, _ = fast.step(y, u), slow.step(y, u)
    assert isinstance(estimate, TrailEstimate)
    return fast, slow, estimate


@pytest.mark.parametrize(
    "y",
    [
        np.array([1, 2]),
        np.array([1.0, 2.0], ">f8"),
        np.array([[1.0], [2.0]]),
        np.array([1.0, 9.0, 2.0])[::2],
        np.ma.array([1.0, 2.0], mask=[True, False]),
        [1.0, None],
        (1.0, np.float64(2.0)),
        np.nan,
    ],
    ids=repr,
)
def test_any_spelling_of_a_sample_means_the_same_there(y):
    fast, slow, _ = under_way()
    assert_array_equal(fast.step(y, 2.0).x, slow.step(y, 2.0).x)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.array([1.0, -np.inf]), "infinite"),
        ([np.inf, 1.0], "infinite"),
        (np.array([1.0]), "shape"),
        (1.0, "shape"),
        (np.array([1j, 2.0]), "real numbers"),
    ],
)
def test_a_bad_sample_is_refused_there_too_and_changes_nothing(y, message):
    fast, slow, _ = under_way()
    with pytest.raises(ValueError, match=message):
        fast.step(y, 2.0)
    for good, u in zip(*record(12, seed=1), strict=True):
        assert_array_equal(fast.step(good, u).x, slow.step(good, u).x)


def test_an_estimate_may_be_changed_in_place():
    fast, slow, estimate = under_way()
    estimate.x[:] = 1e3
    for y, u in zip(*record(12, seed=1), strict=True):
        assert_array_equal(fast.step(y, u).x, slow.step(y, u).x)


@pytest.mark.parametrize("name", ["ekf", "fixed", "moments"])
@pytest.mark.parametrize("w_bounds", [(-0.2, None), ([0.1, -0.2], [0.1, None])], ids=["free", "an equality"])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_runs_covariances_are_those_of_its_steps(name, w_bounds, continuous):
    fast, slow = pair(plant(continuous), name, w_bounds=w_bounds, x_bounds=None)
    Y, U = record(160)
    Y[130, 0] = np.nan  # after the covariance has settled
    assert_allclose(
        fast.run(Y, U).P, [slow.step(y, u).P for y, u in zip(Y, U, strict=True)], rtol=0, atol=1e-14
    )
