"""Robust losses and the advanced step."""

from dataclasses import replace

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import RAO, random_system, rao_trial, scalar

import arrival_mhe as am
from arrival_mhe.arrival import updater_names
from arrival_mhe.benchmarks import Drift, Spikes, Stuck, make_plant

LOSSES = [am.Huber(), am.Fair(), am.Hampel()]


@pytest.mark.parametrize("loss", LOSSES)
def test_weight_and_curvature_are_the_costs_derivatives(loss):
    e, d = np.array([0.01, 0.7, 2.0, 4.0, 9.0]), 1e-4
    assert_allclose((loss.cost(e + d) - loss.cost(e - d)) / (2 * d), e * loss.weight(e), atol=1e-7)
    assert_allclose(
        np.maximum(loss.cost(e + d) - 2 * loss.cost(e) + loss.cost(e - d), 0) / d**2,
        loss.curvature(e),
        atol=1e-5,
    )


@pytest.mark.parametrize("seed", range(8))
def test_huber_equals_cvxpy(seed):
    m, x0, P0, Y, _ = random_system(seed, samples=9, nu=0, gaps=0.2)
    sigma, c = np.sqrt(np.diag(m.R)) / 5, np.linspace(1, 2, m.ny)
    Y[4] += 300
    x, w, seen = cp.Variable((9, m.nx)), cp.Variable((8, m.nw)), ~np.isnan(Y)
    cost = cp.quad_form(x[0] - x0, np.linalg.inv(P0)) + cp.sum_squares(w @ np.linalg.inv(m.Q_root))
    cost += sum(cp.huber((Y[k, i] - m.C[i] @ x[k]) / sigma[i], c[i]) for k, i in np.argwhere(seen))
    cp.Problem(cp.Minimize(cost), [x[1:] == x[:-1] @ m.A.T + w @ m.G.T, w >= -0.5]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-13
    )
    mhe = am.MHE(
        am.LinearModel(m.A, C=m.C, G=m.G, Q=m.Q, R=sigma**2),
        8,
        x0,
        P0,
        loss=am.Huber(c),
        w_bounds=(-0.5, None),
    )
    assert_allclose(mhe.smooth(Y).x, x.value, atol=1e-5, rtol=0)
    assert_allclose([mhe.step(y) for y in Y][-1].window.x, x.value, atol=1e-5, rtol=0)


def test_fair_on_a_nonlinear_model_equals_ipopt():
    model = am.NonlinearModel(
        lambda x, u, p: x + 0.5 * np.cos(x), lambda x, u, p: np.exp(x / 2), 1, Q=0.04, R=0.01
    )
    Y, x = np.array([1.1, 1.5, 4.0, 2.0, 0.2, 2.3]), ca.SX.sym("x", 6)
    e = ca.sqrt(((ca.DM(Y) - ca.exp(x / 2)) / 0.1) ** 2 + 1e-14) / 1.3998
    cost = (
        x[0] ** 2 / 2
        + ca.sumsqr(x[1:] - x[:-1] - 0.5 * ca.cos(x[:-1])) / 0.08
        + 1.3998**2 * ca.sum1(e - ca.log1p(e))
    )
    solver = ca.nlpsol(
        "s", "ipopt", {"x": x, "f": cost}, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    assert_allclose(am.MHE(model, loss="fair").smooth(Y).x, solver(x0=1)["x"].full(), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 0.6), ({"x_bounds": (1.5, None)}, 1.5), ({"convex_constraints": lambda x, w, v: [x >= 1.5]}, 1.5)],
)
def test_hampel_converges_where_its_negative_curvature_nearly_cancels_the_priors(options, expected):
    # Between b and c the pull is (c - e)/2, and at x = 0.6 it balances the prior's x/P0.
    estimate = am.MHE(scalar(), 0, 0, 1.9, loss=am.Hampel(), **options).step(0.6 + 5.4 - 2 * 0.6 / 1.9)
    assert estimate.status == "optimal"
    assert_allclose(estimate.x, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("arrival", updater_names())
@pytest.mark.parametrize("advanced", [False, True])
@pytest.mark.parametrize("size", [20, 1e30])
def test_a_rejected_reading_is_as_if_missing_and_never_returns(arrival, advanced, size):
    Y = 0.3 * np.random.default_rng(0).normal(size=14)
    runs = []
    for Y[5] in size, np.nan:
        runs.append(
            am.MHE(scalar(Q=0.1), 2, arrival=arrival, loss=am.Hampel(), advanced_step=advanced).run(Y)
        )
    assert_allclose(runs[0].x, runs[1].x, atol=1e-7)
    assert runs[0].weights[5] == 0 and np.isnan(runs[1].weights[5]) and runs[0].weights[6] == 1


@pytest.mark.parametrize("arrival", ["ekf", "smoother", "active-set", "moments", "fixed"])
@pytest.mark.parametrize(("horizon", "advanced"), [(0, False), (2, True), (15, False)])
def test_hampel_locks_on_after_a_jump_and_from_a_bad_prior(arrival, horizon, advanced):
    truth = np.repeat([50.0, 0.0], 30)
    Y = truth + np.random.default_rng(0).normal(size=60)
    x = (
        am.MHE(scalar(Q=1e-4), horizon, 0, 0.1, arrival=arrival, loss=am.Hampel(), advanced_step=advanced)
        .run(Y)
        .x[:, 0]
    )
    assert np.abs(x - truth)[np.r_[8:30, 38:60]].max() < 2.5
    assert am.MHE(scalar(Q=1e-4), horizon, 50, 0.1, loss=am.Hampel(patience=None)).run(Y).x[-1] > 45


@pytest.mark.parametrize("advanced", [False, True])
def test_hampel_ignores_spikes_on_the_cstr(advanced):
    clean = replace(make_plant("cstr"), samples=80)

    def rmse(plant, loss):
        X, Y, U, _ = plant.trial(0)
        return np.std((plant.estimator("moments", 5, loss=loss, advanced_step=advanced).run(Y, U).x - X)[20:])

    spiked = replace(clean, faults=[Spikes()])
    assert rmse(spiked, "hampel") < 1.3 * rmse(clean, None) < rmse(spiked, None)


def test_faults_change_only_the_readings():
    plant = make_plant("rao")
    clean = plant.trial(0)
    spikes, stuck, drift = (replace(plant, faults=[fault]).trial(0) for fault in (Spikes(), Stuck(), Drift()))
    errors = np.abs(spikes.Y - clean.Y)
    assert_array_equal(spikes.X, clean.X)
    assert 5 < np.count_nonzero(errors) < 30 and errors[errors > 0].min() >= 1.0
    assert np.ptp(stuck.Y[75:105]) < 1e-12
    assert_allclose((drift.Y - clean.Y)[[74, 104, 105], 0], [0, 2, 0])


def test_a_model_file_takes_a_loss_and_the_plot_marks_rejections(tmp_path):
    (tmp_path / "m.toml").write_text(
        '[model]\nA=1\nC=1\nQ=0.1\nR=1\n[estimator]\nadvanced_step=true\nloss={name="hampel", c=6}'
    )
    run = am.read_model(tmp_path / "m.toml").estimator().run([0, 0.2, 40, 0.1])
    (marks,) = (line for line in run.plot().axes[0].lines if line.get_label() == "rejected")
    assert marks.get_xydata().tolist() == [[2, 40]]
    assert run.to_frame(details=True)["y1_weight"].tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: am.Hampel(3, 2, 5), "a ≤ b < c"),
        (lambda: am.Huber(0), "c must be positive"),
        (lambda: am.MHE(scalar(), loss=am.Huber([1, 2])), "1 channels"),
        (lambda: am.MHE(scalar(C=[1, 1], R=[[2, 1], [1, 2]]), loss="huber"), "diagonal"),
        (lambda: am.MHE(scalar(), loss="huber", v_bounds=(0, 1)), "bound on v"),
        (lambda: am.MHE(scalar()).prepare(), "advanced_step=True"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("horizon", [0, 1, 4])
def test_without_bounds_the_advanced_step_is_the_full_solve(seed, horizon):
    model, x0, P0, Y, U = random_system(seed, gaps=0.3)
    full, advanced = (am.MHE(model, horizon, x0, P0, advanced_step=flag).run(Y, U) for flag in (False, True))
    assert_allclose(advanced.x, full.x, atol=1e-8, rtol=0)
    assert_allclose(advanced.P, full.P, atol=1e-8, rtol=0)


def test_with_an_unchanged_active_set_it_is_the_full_solve_and_it_always_keeps_its_bounds():
    options = {"w_bounds": (0, None), "x_bounds": (None, [None, 1.0])}
    full, advanced = (
        am.MHE(am.LinearModel(**RAO), 6, advanced_step=flag, **options) for flag in (False, True)
    )
    compared = 0
    for k, y in enumerate(rao_trial(0, 80)[1]):
        before = full.__copy__().step(None).window.multipliers[:-2] != 0
        advanced.prepare()
        exact, x = full.step(y), advanced.step(y).x
        assert x[1] <= 1.0
        if k and ((exact.window.multipliers[:-2] != 0) == before).all():
            compared += before.any()
            assert_allclose(x, exact.x, atol=1e-8, rtol=0)
    assert compared > 10


def test_any_order_of_calls_gives_the_full_solves_values(tmp_path):
    model, rng = scalar(A=0.9, B=1, dt=1), np.random.default_rng(0)
    full, advanced, t = am.MHE(model, 3), am.MHE(model, 3, advanced_step=True), 0.0
    for k in range(80):
        t, y, u = t + rng.choice([1, 1, 1, 2]), rng.normal() if k % 7 else None, rng.normal()
        with pytest.raises(ValueError, match="infinite"):
            advanced.step(np.inf)
        assert_allclose(advanced.step(y, t=t).x, full.step(y, t=t).x, atol=1e-10)
        if y is None and k:
            assert_allclose(advanced.amend(0.3, 0).x, full.amend(0.3, 0).x, atol=1e-10)
        for _ in range(rng.integers(3)):
            advanced.prepare(rng.normal())
        full.apply(u)
        (advanced.prepare if rng.random() < 0.7 else advanced.apply)(u)
        if k % 5 == 0:
            advanced.save(tmp_path / "state")
            advanced = am.MHE(model, 3, advanced_step=True).restore(tmp_path / "state")


@pytest.mark.parametrize("name", ["cstr", "flash"])
def test_on_a_nonlinear_plant_it_stays_near_the_full_solve(name):
    plant = replace(make_plant(name), samples=50)
    X, Y, U, _ = plant.trial(0)
    full, advanced = (plant.estimator("moments", 5, advanced_step=flag).run(Y, U) for flag in (False, True))
    assert np.linalg.norm((advanced.x - X)[20:]) < 1.05 * np.linalg.norm((full.x - X)[20:])
    assert_allclose(advanced.z[20:], full.z[20:], atol=1e-4)
