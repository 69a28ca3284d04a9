"""The plants' true laws, the filters that know them, and the study's contenders with a law."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from systems import filterpy_run, scalar
from typer.testing import CliRunner

import arrival_mhe as am
from arrival_mhe.benchmarks import Plant, horizon_study, laws, make_plant
from arrival_mhe.benchmarks.described import describe
from arrival_mhe.benchmarks.plants import LAWS, VARIETY
from arrival_mhe.benchmarks.plants.variety import random_model
from arrival_mhe.benchmarks.study.baselines import ParticleFilter, baselines
from arrival_mhe.benchmarks.study.gaussian_sum import GaussianSumFilter
from arrival_mhe.cli import app

QUICK = {"horizons": [2], "trials": 2, "with_baselines": False}
GRID = np.linspace(-20, 20, 1601)
DECAY = 0.5**0.5  # irrational, so that no constant lands on the edge of a cell


def course(estimator, Y):
    means, covariances = zip(*((estimator.step(y), estimator.P) for y in Y), strict=True)
    return np.array(means), np.array(covariances)


def grid_filter(w_law, likelihood, Y):
    """The exact posterior's mean and variance for a scalar state, whose mass moves from cell to cell."""
    steps = GRID[:, None] - DECAY * GRID
    half = (GRID[1] - GRID[0]) / 2
    moves = w_law.cdf(steps + half) - w_law.cdf(steps - half)
    belief, moments = stats.norm.pdf(GRID), []
    for y in Y[:, 0]:
        belief = belief * (1.0 if np.isnan(y) else likelihood(y - GRID))
        belief /= belief.sum()
        moments.append([belief @ GRID, belief @ GRID**2 - (belief @ GRID) ** 2])
        belief = moves @ belief
    return np.transpose(moments)


@pytest.mark.parametrize(
    ("name", "law"),
    [("leak", law) for law in LAWS] + [(name, None) for name in (*VARIETY, "heavy-tails")],
)
def test_a_plant_draws_from_the_laws_that_it_states(name, law):
    plant = make_plant(name, law)
    for noise in plant.true_w, plant.true_v:
        for draws, stated in zip(noise.draw(0, np.random.default_rng(0), 20_000).T, noise.laws, strict=True):
            if stated is not None:
                points = np.quantile(draws, np.linspace(0.01, 0.99, 21)) + 1e-9
                assert_allclose(stated.cdf(points), (draws <= points[:, None]).mean(axis=1), atol=0.015)


@pytest.mark.parametrize(("law", "tolerance"), [(None, 1e-9), (am.Law(stats.norm()), 2e-3)])
def test_under_a_gaussian_law_the_limit_is_the_kalman_filter(law, tolerance):
    model = random_model(1, nx=3, nw=2, ny=2)
    _, Y, U, _ = Plant(model, samples=30).trial(0)
    x, P = filterpy_run(model, np.zeros(3), np.eye(3), Y, U)[:2]
    ours = course(GaussianSumFilter(model, (None, law)), Y)
    assert_allclose(ours[0], x, atol=tolerance)
    assert_allclose(ours[1], P, atol=tolerance)


@pytest.mark.parametrize(
    "law",
    [LAWS[name].times(1.0) for name in ("half-normal", "uniform", "sparse")] + [am.Law(stats.t(2))],
    ids=str,
)
def test_the_limit_is_the_posterior_on_a_grid(law):
    model = am.LinearModel(A=DECAY, C=1, Q=1, R=0.5)
    X, Y, _, _ = Plant(model, law, samples=40).trial(1)
    assert np.abs(X).max() < 15
    Y[10:13] = np.nan if law.support()[0] == 0 else Y[10:13]  # unmeasured, t(2) would have no variance
    mean, variance = grid_filter(law, stats.norm(scale=0.5**0.5).pdf, Y)
    x, P = course(GaussianSumFilter(model, (law,)), Y)
    assert np.abs((x[:, 0] - mean) / np.sqrt(variance)).max() < 0.02
    assert_allclose(P[:, 0, 0], variance, rtol=0.03)


def test_the_limit_on_rao_is_the_posterior_on_a_grid_of_noises():
    """Given three noises, four readings are linear and Gaussian in x[0]."""
    plant = make_plant("rao", "uniform")
    A, G, C = plant.model.A, plant.model.G[:, 0], plant.model.C[0]
    Y = plant.trial(2).Y[:4]
    W = np.stack(np.meshgrid(*[(np.arange(80) + 0.5) * 1.7 / 80] * 3), axis=-1).reshape(-1, 3)
    driven = [np.zeros((len(W), 2))]
    for w in W.T:
        driven.append(driven[-1] @ A.T + np.outer(w, G))
    seen = np.array([C @ np.linalg.matrix_power(A, k) for k in range(4)])
    errors = Y[:, 0] - np.column_stack([x @ C for x in driven])
    whitened = errors @ np.linalg.inv(seen @ seen.T + 0.01 * np.eye(4))
    weights = np.exp(-0.5 * (whitened * errors).sum(axis=1))
    states = whitened @ seen @ np.linalg.matrix_power(A, 3).T + driven[-1]
    ours = GaussianSumFilter(plant.model, plant.true_w.laws).run(Y)
    assert_allclose(ours[-1], weights @ states / weights.sum(), atol=2e-3)


def test_the_limit_holds_where_the_posterior_is_wide_in_two_directions():
    """This plant has two zeros outside the unit circle."""
    plant = Plant(random_model(6, nx=5, nw=1, ny=1, R=0.01), stats.expon(), samples=40)
    Y = plant.trial(0).Y
    x, P = course(GaussianSumFilter(plant.model, plant.true_w.laws), Y)
    long_window = am.MHE(plant.model, 20, w_law=stats.expon()).run(Y).x
    assert np.mean((x - long_window) ** 2) < 0.02 * P.diagonal(axis1=1, axis2=2).mean()


def test_a_particle_filter_that_is_lost_is_no_limit():
    for name, is_limit in ("level-clipped", True), ("random-sparse", False):
        plant = replace(make_plant(name), samples=60, particles=1000)
        study = horizon_study(plant, ["ekf"], [1], 1, with_baselines=["particle filter"])
        assert (study.limit is not None) == is_limit


def test_the_limit_does_not_depend_on_the_states_units():
    plant = make_plant("rao")
    model, units = plant.model, np.array([1e-6, 1e4])
    scaled = am.LinearModel(units[:, None] * model.A / units, C=model.C / units, G=[0, 1e4], Q=1, R=0.01)
    Y = plant.trial(0).Y[:40]
    x = GaussianSumFilter(scaled, plant.true_w.laws, P0=units**2).run(Y)
    assert_allclose(x / units, GaussianSumFilter(model, plant.true_w.laws).run(Y), atol=5e-3)


@pytest.mark.parametrize("sensor", [stats.t(3, scale=0.5), stats.expon()], ids=["t", "one-sided"])
def test_the_particle_filter_nears_the_grid_under_a_sensors_law(sensor):
    law = am.Law(stats.expon())
    plant = Plant(am.LinearModel(A=DECAY, C=1, Q=1, R=1), law, sensor_noise=sensor, samples=40)
    Y = plant.trial(1).Y
    mean, variance = grid_filter(law, sensor.pdf, Y)
    assert np.mean((ParticleFilter(plant, 0).run(Y)[:, 0] - mean) ** 2) < 0.01 * variance.mean()


@pytest.mark.parametrize(
    ("plant", "names"),
    [
        (make_plant("rao"), {"Bayes limit", "particle filter"}),
        (make_plant("leak"), {"particle filter"}),
        (make_plant("level-clipped"), {"particle filter"}),
        (make_plant("heavy-tails"), {"particle filter"}),
        (replace(make_plant("rao"), noise=lambda rng, n: rng.random(n)), {"particle filter"}),
        (replace(make_plant("rao"), sensor_noise=lambda rng, n: rng.random(n)), set()),
    ],
)
def test_a_limit_is_offered_only_where_it_holds(plant, names):
    assert baselines(plant).keys() & {"Bayes limit", "particle filter"} == names


def test_the_contenders_with_a_law_equal_loops_written_by_hand():
    plant = make_plant("rao", "exponential")
    study = horizon_study(plant, ["law", "learn", "ekf"], [2], 1, with_baselines=["Bayes limit"])
    X, Y, _, _ = plant.trial(0)
    for name, law in ("law", stats.expon(scale=0.7)), ("learn", "learn"):
        run = am.MHE(plant.model, 2, w_law=law, w_bounds=(0, None)).run(Y)
        errors, std, cell = (run.x - X)[20:], run.std[20:], study.cell(name, 2)
        expected = (
            np.sqrt(2 * np.mean(errors**2)),
            np.mean(abs(errors) <= 2 * std),
            np.sqrt(2 * np.mean(std**2)),
        )
        assert_allclose([cell.rmse, cell.coverage, cell.reported_std], expected)
    assert study.limit.name == "Bayes limit" and study.best.name == "ekf"
    assert "w_law" in study.recommendation
    assert "Bayes limit" in [text.get_text() for text in study.plot().legends[0].get_texts()]


def test_law_takes_part_by_default_only_where_it_can():
    def takes_part(plant, **arguments):
        return "law" in horizon_study(replace(plant, samples=24), **QUICK, **arguments).updaters

    rao = make_plant("rao")
    unknown = replace(rao, noise=lambda rng, n: rng.random(n))
    assert takes_part(rao) and not takes_part(rao, options={"loss": "huber"})
    assert not takes_part(unknown) and not takes_part(Plant(scalar()))
    with pytest.raises(ValueError, match="no known law"):
        horizon_study(unknown, ["law"], **QUICK)


def test_a_model_files_laws_reach_the_truth_and_the_estimator(tmp_path):
    file = tmp_path / "model.toml"
    file.write_text(
        "[model]\nA = 0\nC = 1\nQ = 1\nR = 1\n[estimator]\n"
        'w_law = [{weight = 3, value = 2.0}, {weight = 1, name = "uniform", loc = 5, scale = 1}]\n'
        'v_law = {name = "laplace", scale = 0.01}\n'
    )
    plant = describe(str(file))
    X, Y, _, _ = plant.trial(0)
    assert 0.65 < np.mean(X[1:] == 2) < 0.85 and np.all((X[1:] == 2) | (abs(X[1:] - 5.5) < 0.5))
    assert np.std(Y - X) < 0.02
    study = horizon_study(plant, **QUICK)
    assert study.cell("law", 2).rmse < 0.01 < study.cell("ekf", 2).rmse


def test_a_law_is_cut_at_the_bounds_and_scaled_with_q():
    model = am.LinearModel(A=0, C=1, Q=np.repeat([1.0, 100.0], 75).reshape(-1, 1, 1), R=1)
    X = Plant(model, stats.uniform(-1, 2), options={"w_bounds": (0, None)}).trial(0).X
    assert X[1:].min() >= 0 and X[1:76].max() <= 1 and 9 < X[76:].max() <= 10


def test_the_benchmark_prints_a_row_for_each_law(monkeypatch):
    monkeypatch.setattr(laws, "COMPARED", ["sparse"])
    monkeypatch.setattr(laws, "_LEARNING", 20)
    monkeypatch.setattr(laws, "_LEARNED", 40)
    line = ["bench", "laws", "--trials", "1", "--particles", "1000"]
    lines = CliRunner().invoke(app, line).stdout.splitlines()
    rows = [[cell.strip() for cell in row.split("|")[1:-1]] for row in lines if "|" in row]
    given, learned = (np.array(row[1:], float) for row in rows if row[0] == "sparse")
    assert_allclose(given[1:4], 1.0, atol=0.1)
    assert learned[1] > 0.9
    law, fie = (float(row[1]) for row in rows if row[0] in ("law, N = 2", "FIE"))
    assert law < fie
