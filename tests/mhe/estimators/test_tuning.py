"""`tune` against statsmodels, against a general optimiser on the Kalman filter's likelihood, and against the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize

import arrival_mhe as am
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.recursive import corrected, predicted

RAO = {"A": [[0.99, 0.2], [-0.1, 0.3]], "C": [[1, -3]], "G": [[0], [1]]}
TWO = {"A": [[0.9, 0.2], [0.0, 0.7]], "B": [[1.0], [0.5]], "C": [[1.0, 0.0], [0.5, 1.0]]}


def simulate(model, T, seed, w=None, v=None, x=None, intervals=None):
    """Y and U. `w` and `v` replace the model's Gaussian noises."""
    rng = np.random.default_rng(seed)
    U = rng.normal(size=(T, model.nu))
    x, _ = model.initial_belief(x, 1.0)
    Y = []
    for k in range(T):
        sensor = model.sensor(k, U[k]).linearised(x)
        Y.append(sensor(x) + (rng.normal(size=model.ny) @ sensor.root if v is None else v[k]))
        step = model.transition(k, U[k], None if intervals is None else intervals[k]).linearised(x)
        x = step(x) + step.gain @ (rng.normal(size=model.nw) @ step.root if w is None else w[k])
    return np.array(Y), U if model.nu else None


def textbook_loglik(model, Y, U=None, x0=None, P0=1.0, intervals=None):
    belief, total = Gaussian(*model.initial_belief(x0, P0)), 0.0
    U = np.zeros((len(Y), 0)) if U is None else U
    for k, y in enumerate(Y):
        if k:
            belief = predicted(
                belief, model.transition(k - 1, U[k - 1], None if intervals is None else intervals[k - 1])
            )
        sensor, seen = model.sensor(k, U[k]).linearised(belief.mean), ~np.isnan(y)
        rows = np.vstack([belief.root @ sensor.matrix.T, sensor.root])[:, seen]
        e, S = (y - sensor(belief.mean))[seen], rows.T @ rows
        total -= 0.5 * (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1])
        belief = corrected(belief, sensor, y)
    return total


def assert_is_the_top(tuning, loglik, within=1e-4):
    """By the independent likelihood of a model: no variance gains from a nudge."""
    assert tuning.loglik == pytest.approx(loglik(tuning.model), abs=1e-7)
    best = np.concatenate(tuning.model.variances)
    for nudge in np.vstack([np.eye(len(best)), -np.eye(len(best))]):
        nudged = tuning.model.with_variances(*np.split(best * (1 + 0.05 * nudge), [-tuning.model.ny]))
        assert loglik(nudged) < tuning.loglik + within


def assert_covers(tuning, truth, deviations=3.0):
    for name, value in zip(tuning.variances, truth, strict=True):
        assert abs(tuning.variances[name] - value) <= deviations * tuning.std[name] < 2.0 * value, name


@pytest.mark.parametrize(("on_Q", "on_R"), [(1e5, 1e5), (1e5, 1e-5), (1e-5, 1e5), (1e-5, 1e-5)])
def test_the_nile_reaches_statsmodels_maximum_from_far_off(on_Q, on_R):
    y = sm.datasets.nile.load_pandas().data["volume"]
    peer = sm.tsa.UnobservedComponents(y.to_numpy(), "llevel", loglikelihood_burn=0)
    peer.initialize_known([0.0], [[1e7]])
    best = peer.fit(disp=False, method="nm", maxiter=500, xtol=1e-8, ftol=1e-12)
    tuning = am.tune(am.LinearModel(1, C=1, Q=1469 * on_Q, R=15099 * on_R), y, x0=0, P0=1e7)
    assert tuning.loglik == pytest.approx(best.llf, abs=1e-5)
    assert [tuning.model.R.item(), tuning.model.Q.item()] == pytest.approx(best.params, rel=3e-3)
    assert list(tuning.std) == ["Q[x1]", "R[volume]"] and not tuning.undetermined


def test_the_standard_deviations_are_the_scatter_of_the_estimates():
    model = am.LinearModel(0.9, C=1, Q=1, R=0.5)
    found = [am.tune(model, simulate(model, 200, seed)[0]) for seed in range(60)]
    scatter = np.std([list(tuning.variances.values()) for tuning in found], axis=0)
    assert np.mean([list(tuning.std.values()) for tuning in found], axis=0) == pytest.approx(
        scatter, rel=0.25
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_starts_and_units_lead_to_the_top_with_gaps(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-6, 6, 2)
    model = am.LinearModel(**TWO | {"C": units[:, None] * TWO["C"]}, Q=[0.5, 2.0], R=units**2)
    Y, U = simulate(model, 120, seed)
    Y[rng.random(Y.shape) < 0.2] = np.nan
    off = 10.0 ** rng.choice([-5, 5], 4)
    tuning = am.tune(model.with_variances(off[:2], off[2:] * units**2), Y, U)
    assert_is_the_top(tuning, lambda tried: textbook_loglik(tried, Y, U))
    assert tuning.loglik > textbook_loglik(model, Y, U)


def test_correlations_are_kept():
    def correlation(matrix):
        return matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])

    model = am.LinearModel(**TWO, Q=[[1, 0.6], [0.6, 1]], R=[[1, -0.4], [-0.4, 1]])
    Y, U = simulate(model, 150, 0)
    tuning = am.tune(model.with_variances([1e4, 1e-3], 1e-4), Y, U)
    assert [correlation(tuning.model.Q), correlation(tuning.model.R)] == pytest.approx([0.6, -0.4])
    assert_is_the_top(tuning, lambda tried: textbook_loglik(tried, Y, U))


def test_a_density_is_tuned_over_uneven_intervals():
    def moving(density, **options):
        return am.LinearModel(
            [[0, 1], [0, -0.1]], C=[1, 0], Q_density=density, R=0.1, dt=1, continuous=True, **options
        )

    intervals = np.random.default_rng(0).uniform(0.2, 1.4, 150)
    Y, _ = simulate(moving(2.0, G=[0, 1]), 150, 1, intervals=intervals)
    tuning = am.tune(moving(1e-5, G=[0, 1]), Y, t=np.cumsum([0, *intervals[:-1]]))
    assert_is_the_top(tuning, lambda tried: textbook_loglik(tried, Y, intervals=intervals))
    assert pytest.approx(moving(tuning.variances["Q[w1]"], G=[0, 1]).Q) == tuning.model.Q
    with pytest.raises(ValueError, match="correlations cannot be kept"):
        am.tune(moving([[1, 0.5], [0.5, 1]]), Y)


def test_a_variance_that_changes_by_sample_keeps_its_course():
    course = np.linspace(0.2, 5, 100)[:, None, None]
    model = am.LinearModel(0.8, C=1, Q=course[::-1], R=course)
    Y, _ = simulate(model, 100, 0)
    tuning = am.tune(model.with_variances(1e4, 1e-4), Y)
    assert np.ptp(tuning.model.R / course) < 1e-12
    assert_is_the_top(tuning, lambda tried: textbook_loglik(tried, Y))


def test_skipped_times_of_a_labelled_frame_are_gaps():
    model = am.LinearModel(**TWO, Q=1, R=1, dt=1, output_names=["a", "b"])
    Y, U = simulate(model, 100, 0)
    Y[40:50], U[40:50] = np.nan, U[39]
    frame = pd.DataFrame({"b": Y[:, 1], "a": Y[:, 0], "u1": U[:, 0]}, np.arange(100.0)).dropna()
    assert am.tune(model, frame[["b", "a"]], frame[["u1"]]).variances == pytest.approx(
        am.tune(model, Y, U).variances
    )


def test_times_in_another_unit_than_dt_are_warned_of():
    model = am.LinearModel(0, C=1, Q=1, R=1, dt=1, continuous=True)
    with pytest.warns(am.GapWarning):
        am.tune(model, simulate(model, 30, 0)[0], t=np.arange(30) / 60)


def test_held_tied_and_zero_variances():
    model = am.LinearModel(**TWO, Q=[0, 2], R=[1, 3], state_names=["p", "q"])
    Y, U = simulate(model, 100, 0)
    held = am.tune(model, Y, U, fixed="R[1]")
    assert held.model.Q[0, 0] == 0 and held.model.R[1, 1] == pytest.approx(3) and held.std["R[y2]"] == 0
    tied = am.tune(model, Y, U, fixed=["q"], tied=["R[y*]"])
    best = minimize(lambda s: -textbook_loglik(model.with_variances(R=np.exp(s) * [1, 3]), Y, U), [0.0])
    assert pytest.approx(np.exp(best.x) * [1, 3], rel=1e-3) == tied.model.variances.R


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "Q[levle]"}, r"did you mean 'Q\[level\]'"),
        ({"fixed": ["Q", "R"]}, "nothing to tune"),
        ({"fixed": {"R": 2.0}}, "takes names"),
        ({"tied": ["Q", "R"]}, "is only one"),
        ({"fix": "R"}, "did you mean 'fixed'"),
    ],
)
def test_faulty_choices_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        am.tune(am.LinearModel(1, C=1, Q=1, R=1, state_names=["level"]), [1, 2, 4, 3], **options)


def test_what_the_data_cannot_determine_is_named():
    """Two noises act alike, one cancels in the reading, and one channel is never measured."""
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    G = turn @ [[1, 1, 0], [0, 0, 1]]
    model = am.LinearModel(
        turn @ np.diag([0.9, 0.5]) @ turn.T, C=np.eye(2) @ turn.T, G=G, Q=[1, 1, 7], R=[1, 5]
    )
    Y, _ = simulate(model, 300, 0)
    Y[:, 1] = np.nan
    tuning = am.tune(model, Y, P0=1)
    assert tuning.undetermined == ["Q[w1]", "Q[w2]", "Q[w3]", "R[y2]"]
    assert [tuning.variances["Q[w3]"], tuning.variances["R[y2]"]] == pytest.approx([7, 5])
    assert str(tuning).count("not determined") == 4 and tuning.std["R[y1]"] < 0.5


def test_a_wrong_start_and_a_stuck_sensor_are_warned_of():
    level = am.LinearModel(1, C=1, Q=1, R=1)
    with pytest.warns(UserWarning, match="correct x0, or raise P0"):
        am.tune(level, sm.datasets.nile.load_pandas().data["volume"])
    with pytest.warns(UserWarning, match="never change"):
        assert am.tune(level, np.ones(50)).model.Q.item() < 1e-12


def test_a_noise_that_is_absent_may_be_zero():
    Y = np.random.default_rng(3).normal(size=300)
    tuning = am.tune(am.LinearModel(1, C=1, Q=100, R=100), Y)
    assert tuning.undetermined == ["Q[x1]"] and tuning.model.Q.item() < 1e-3
    assert tuning.model.R.item() == pytest.approx(Y.var(), rel=0.02)


@pytest.mark.parametrize("off", [1e-5, 1e5])
def test_a_bounded_noise_gets_the_variance_of_its_gaussian(off):
    model = am.LinearModel(**RAO, Q=4.0, R=1.0)
    Y, _ = simulate(model, 1000, 0, w=2 * np.abs(np.random.default_rng(1).normal(size=(1000, 1))))
    assert_covers(am.tune(model.with_variances(4 * off, 1 / off), Y, w_bounds=(0, None)), [4.0, 1.0], 2.0)


def test_a_noise_with_a_law_is_left_as_it_is():
    model, law = am.LinearModel(0.8, C=1, Q=123, R=4.0), stats.expon(scale=2)
    Y, _ = simulate(model, 600, 0, w=law.rvs((600, 1), random_state=1))
    tuning = am.tune(model.with_variances(R=1e-4), Y, x0=0, w_law=law)
    assert tuning.model.Q.item() == pytest.approx(123) and tuning.model.R.item() == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("size", [0.0, 10.0, 1e6])
def test_a_loss_keeps_gross_errors_out(size):
    model = am.LinearModel(0.9, C=1, Q=0.5, R=1)
    Y, _ = simulate(model, 600, 0)
    clean = am.tune(model, Y)
    Y[5::14] += size
    robust = am.tune(model.with_variances(1e5, 1e-5), Y, loss="huber")
    assert robust.variances == pytest.approx(clean.variances, rel=0.2) and robust.converged
    assert size == 0 or am.tune(model, Y).model.R.item() > 5


def test_the_tclab_tuned_from_a_rough_guess_predicts_unseen_data_as_well_as_the_example(data):
    described = am.read_model("tclab")
    t, U, Y = np.split(pd.read_csv(data / "tclab/hybrid_mimo_data.txt").to_numpy()[:, :5], [1, 3], axis=1)
    rough = described.model.with_variances(1, 1)
    tuned = am.tune(rough, Y[:100], U[:100], P0=described.options["P0"], t=t[:100, 0]).model
    ours, shipped = (am.MHE(m, **described.options).run(Y, U, t=t[:, 0]) for m in (tuned, described.model))
    assert ours.prediction_error(skip=100) < shipped.prediction_error(skip=100)


def test_an_angle_that_wraps_is_tuned_as_if_it_did_not():
    plain = {"A": [[1, 1], [0, 1]], "C": [1, 0], "Q": [0, 0.1], "R": 4}
    Y, _ = simulate(am.LinearModel(**plain), 200, 0, x=[0, 20])
    wrapped = am.tune(
        am.LinearModel(**plain, angles={0: 360}).with_variances([0, 1e4], 1e-4), Y % 360, x0=[0, 20]
    )
    assert wrapped.variances == pytest.approx(
        am.tune(am.LinearModel(**plain), Y, x0=[0, 20]).variances, rel=1e-2
    )


def test_a_nonlinear_model_with_a_drifting_parameter_and_a_disturbance():
    def f(x, u, p):
        return [0.8 * x[0] + np.sin(x[1]) + u[0], 0.5 * x[1] + p.gain * u[0]]

    gain = am.Parameter(1.0, 0.1, drift=0.05)
    plain = am.NonlinearModel(
        f, lambda x, u, p: x, 2, nu=1, Q=[0.02, 0.02], R=0.01, parameters={"gain": gain}
    )
    model = plain.with_input_disturbance(0.01, u=[1.0])
    Y, U = simulate(model, 300, 0)
    tuning = am.tune(model.with_variances([1e3, 1e-7, 1e2, 1e-7], [1e-7, 1e3]), Y, U)
    assert list(tuning.variances)[2:4] == ["Q[gain]", "Q[d_u1]"] and tuning.converged
    assert tuning.model.estimated["gain"].drift ** 2 == pytest.approx(tuning.variances["Q[gain]"])
    assert tuning.loglik > textbook_loglik(model, Y, U)
    assert_is_the_top(tuning, lambda tried: textbook_loglik(tried, Y, U), within=0.05)
