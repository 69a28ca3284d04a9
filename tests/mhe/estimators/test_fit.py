import numpy as np
import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am
from arrival_mhe.benchmarks.plants import nonlinear


@pytest.mark.parametrize("measured", [[0, 1], [1]])
def test_bocks_problem_as_a_boundary_value_problem(measured):
    model, t = nonlinear.bock(), np.linspace(0, 1, 21)
    Y = np.full((21, 2), np.nan)
    Y[:, measured] = np.column_stack([np.sin(np.pi * t), np.pi * np.cos(np.pi * t)])[:, measured]
    result = am.fit(model, Y, x0=[0, 0, 0], P0=[0, 1e6, 0], x_end=[0, None, None])
    assert_allclose(result.parameters["p"], np.pi, atol=1e-4, rtol=0)
    assert_allclose(result.run.x[[0, -1], 0], 0, atol=1e-9)
    assert result.status == "optimal"
    assert abs(nonlinear.bock(1.0, 200).transition(0, [])(np.array([0, np.pi, 0, np.pi]))[0]) > 1e3


def test_errors_in_all_variables_is_deming_regression():
    rng = np.random.default_rng(0)
    true = rng.normal(size=200)
    U, Y = true + 0.5 * rng.normal(size=200), 2 * true + 0.25 * rng.normal(size=200)
    model = am.NonlinearModel(
        lambda x, u, p: x,
        lambda x, u, p: p.k * u,
        1,
        nu=1,
        Q=0,
        R=0.0625,
        parameters={"k": am.Parameter(1, 1e6)},
    )
    axis = np.linalg.svd(np.column_stack([U / 0.5, Y / 0.25]))[2][0]
    result = am.fit(model, Y, U, input_noise=0.25)
    assert_allclose(result.parameters["k"], axis[1] / axis[0] / 2, rtol=1e-6)
    assert np.std(result.inputs[:, 0] - true) < 0.15
    plain = am.fit(model, Y, U)
    assert_allclose([plain.parameters["k"], plain.std["k"]], [U @ Y / (U @ U), 0.25 / np.linalg.norm(U)])


def test_the_tclab_fit(data):
    log = am.read_log(data / "tclab" / "hybrid_mimo_data.txt", [1, 2, 3, 4], 0)
    U, Y = np.hsplit(log.to_numpy(), 2)
    result = am.fit(nonlinear.tclab(), Y, U, np.tile(Y[0], 2), 0.0, t=log.index)
    assert result.run.prediction_error() <= 0.55
    assert_allclose(list(result.parameters.values()), [4.579, 20.37, 0.005533, 0.002517], rtol=0.03)


def test_the_cascaded_tanks_stay_in_bounds_and_beat_the_last_reading(data):
    log = am.read_log(data / "cascaded_tanks" / "dataBenchmark.csv", ["uVal", "yVal"]).to_numpy()
    run = am.MHE(nonlinear.cascaded_tanks(), 5, [5, 5], 4.0, x_bounds=(0, 10)).run(log[:, 1], log[:, 0])
    assert run.x.min() >= 0 and run.x.max() == 10
    assert run.prediction_error(10) < np.sqrt(np.mean(np.diff(log[9:, 1]) ** 2))
