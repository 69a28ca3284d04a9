"""Our updaters inside other codes, and other people's inside ours."""

import runpy
import sys
from pathlib import Path

import control
import control.optimal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from systems import RAO, filterpy_run, random_system, rao_trial

import arrival_mhe as am
from arrival_mhe.arrival import (
    EKF,
    ArrivalCost,
    ControlArrival,
    DoMPCArrival,
    Prior,
    updater_names,
)
from arrival_mhe.benchmarks import horizon_study
from arrival_mhe.benchmarks.speed.peers import import_do_mpc

rao = am.LinearModel(**RAO)
driven = am.LinearModel(**RAO, B=[0.5, -0.2])


@pytest.mark.parametrize("arrival", updater_names())
@pytest.mark.parametrize("horizon", [0, 3])
def test_states_and_data_alone_give_the_priors_that_the_mhe_has(arrival, horizon):
    Y, U = rao_trial(1, 25)[1], np.sin(np.arange(25))[:, None]
    Y[7] = np.nan
    options = {"arrival": arrival, "w_bounds": (0, None), "x_bounds": (None, [None, 1.5])}
    mhe, cost = am.MHE(driven, horizon, **options), ArrivalCost(driven, horizon, **options)
    for k in range(25):
        estimate, rows = mhe.step(Y[k], U[k]), slice(max(k - horizon, 0), k + 1)
        assert_allclose(cost.prior.mean, estimate.prior.mean, atol=1e-6)
        assert_allclose(cost.prior.cov, estimate.prior.cov, atol=1e-6)
        cost.update(estimate.window.x, Y[rows], U[rows])


def test_given_multipliers_are_used():
    mhe, Y = am.MHE(rao, 2, arrival="gradient", w_bounds=(0, None)), rao_trial(0, 30)[1]
    costs = [ArrivalCost(rao, 2, arrival="gradient", w_bounds=(0, None)) for _ in range(2)]
    for k in range(29):
        window = mhe.step(Y[k]).window
        for cost, factor in zip(costs, (1, 0), strict=True):
            cost.update(window.x, window.y, multipliers=factor * window.multipliers * [0, 0, 1, 0])
    assert_allclose(costs[0].prior.mean, mhe.step(Y[29]).prior.mean, atol=1e-9)
    assert np.abs(costs[0].prior.mean - costs[1].prior.mean).max() > 0.01


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [(np.zeros((4, 2)), np.zeros(4), "1 to 3 rows"), ([[1, 0], [5, 0]], [0, 0], "does not follow the model")],
)
def test_a_window_that_cannot_be_right_is_refused(X, Y, message):
    with pytest.raises(ValueError, match=message):
        ArrivalCost(rao, 2).update(X, Y)


def test_a_singular_covariance_holds_its_direction_in_place():
    prior = Prior([0, 0], [[4, 4], [4, 4]])
    assert_allclose(np.array([2, 2]) @ prior.weight @ [2, 2], 1.0, rtol=1e-3)
    assert np.array([1, -1]) @ prior.weight @ [1, -1] > 1e10
    assert_allclose(Prior([0], 4).measured(3, 1, 1).mean, 2.4)


def do_mpc_run(Y, U, arrival, bounded):
    do_mpc = import_do_mpc()
    model = do_mpc.model.Model("discrete")
    x1, x2, u = model.set_variable("_x", "x1"), model.set_variable("_x", "x2"), model.set_variable("_u", "u")
    model.set_rhs("x1", 0.99 * x1 + 0.2 * x2 + 0.5 * u)
    model.set_rhs("x2", -0.1 * x1 + 0.3 * x2 - 0.2 * u, process_noise=True)
    model.set_meas("applied", u, meas_noise=False)
    model.set_meas("y", x1 - 3 * x2)
    adapter = DoMPCArrival(driven, 2, arrival=arrival, w_bounds=(0, None) if bounded else None)
    adapter.declare(model)
    model.setup()
    mhe = do_mpc.estimator.MHE(model)
    mhe.settings.t_step, mhe.settings.meas_from_data = 1.0, True
    mhe.settings.supress_ipopt_output()
    mhe.scaling["_x", "x1"] = 3.0
    adapter.attach(mhe)
    mhe.setup()
    if bounded:
        mhe.lb_opt_x["_w"] = 0.0
    mhe.set_initial_guess()
    return np.array([adapter.make_step([U[k - 1, 0], Y[k, 0]]).ravel() for k in range(len(Y))])


def test_do_mpc_with_ekf_is_the_kalman_filter():
    Y, U = rao_trial(0, 20)[1], np.cos(np.arange(20))[:, None]
    assert_allclose(
        do_mpc_run(Y, U, "ekf", False)[2:],
        filterpy_run(driven, [0, 0], np.eye(2), Y, U)[0][2:],
        atol=1e-6,
        rtol=0,
    )


def test_do_mpc_with_moments_is_our_estimator():
    Y, U = rao_trial(0, 40)[1], np.zeros((40, 1))
    assert_allclose(
        do_mpc_run(Y, U, "moments", True)[2:], am.MHE(rao, 2, w_bounds=(0, None)).run(Y).x[2:], atol=1e-4
    )


def test_python_control_with_ekf_is_the_kalman_filter():
    Y, U = rao_trial(0, 10)[1], np.cos(np.arange(10))[:, None]
    system = control.ss(driven.A, np.hstack([driven.B, driven.G]), driven.C, 0, dt=1)
    adapter = ControlArrival(driven, 2, arrival="ekf")
    problem = control.optimal.OptimalEstimationProblem(
        system,
        np.arange(3),
        control.optimal.gaussian_likelihood_cost(system, driven.Q, driven.R),
        terminal_cost=adapter.terminal_cost,
        minimize_options={"ftol": 1e-14},
        minimize_kwargs={"jac": "3-point"},
    )
    x = [adapter.compute_estimate(problem, Y[k : k + 3].T, U[k : k + 3].T).states[:, -1] for k in range(8)]
    assert_allclose(x, filterpy_run(driven, [0, 0], np.eye(2), Y, U)[0][2:], atol=1e-6, rtol=0)


@pytest.mark.parametrize("example", ["cvxpy_loop", "casadi_loop"])
def test_worked_examples(example):
    estimates = runpy.run_path(Path(__file__).parents[2] / "examples" / f"{example}.py")["estimates"]
    Y = rao_trial(2, 15)[1]
    kalman = filterpy_run(rao, [0, 0], np.eye(2), Y, np.zeros((15, 0)))[0]
    assert_allclose(list(estimates(rao, Y, arrival="ekf", w_min=None)), kalman, atol=1e-6, rtol=0)
    assert_allclose(list(estimates(rao, Y)), am.MHE(rao, 2, w_bounds=(0, None)).run(Y).x, atol=1e-4)


@pytest.mark.parametrize("name", updater_names())
def test_our_updaters_keep_the_protocol(name):
    am.check_updater(name, kalman=name not in ("fixed", "forgetting", "constant-trace", "enkf"))
    am.check_updater(name, random_system(3)[0])


class Faulty:
    def __init__(self, fault):
        self.fault, self.calls = fault, 0

    def update(self, prior, window):
        self.calls += 1
        if self.fault == "changes its arguments":
            prior.mean[0] += 1
        if self.fault == "must return a Prior":
            return prior.mean, prior.cov
        if self.fault == "not finite":
            return Prior.from_root(window.y[0], prior.root)
        return Prior(window.next_state + self.calls * (self.fault == "another prior"), prior.cov)


@pytest.mark.parametrize(
    "fault",
    ["changes its arguments", "must return a Prior", "not finite", "another prior", "from the Kalman"],
)
def test_check_updater_names_the_fault(fault):
    with pytest.raises(AssertionError, match=fault):
        am.check_updater(Faulty(fault), kalman=fault == "from the Kalman")


def test_an_entry_point_registers_an_updater(tmp_path, monkeypatch):
    (tmp_path / "their_updater.py").write_text(
        "from arrival_mhe.arrival import EKF\nclass Theirs(EKF): pass\n"
    )
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[arrival_mhe.updaters]\ntheirs = their_updater:Theirs\n")
    monkeypatch.syspath_prepend(tmp_path)
    study = horizon_study("rao", horizons=[1], trials=1, with_baselines=False)
    assert study.cell("theirs", 1).rmse == study.cell("ekf", 1).rmse
    (tmp_path / "m.toml").write_text('[model]\nA=1\nC=1\nQ=1\nR=1\n[estimator]\narrival="theirs"')
    assert isinstance(am.read_model(tmp_path / "m.toml").estimator().arrival, EKF)
    del sys.modules["their_updater"]
