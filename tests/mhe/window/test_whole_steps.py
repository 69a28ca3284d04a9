"""The compiled ways through a nonlinear window give the bits of the general ones, and are taken."""

import copy

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import arrival_mhe as am
from arrival_mhe.benchmarks.plants import nonlinear
from arrival_mhe.window.compiled.whole_steps import WholeSteps
from arrival_mhe.window.sqp.walk import Walk

SAMPLES = 30


def general(model):
    """The same model without its compiled way."""
    with model._edited_copy() as twin:
        twin.direct = None
    return twin


def reactor(make, steps):
    plant = make(steps)
    trial = plant.trial(3)
    return plant.model, plant.options, trial.Y[:SAMPLES], trial.U[:SAMPLES], None


def driven(stiffness):
    """With an input that the sensor sees, noise within f, a parameter, gaps and uneven times."""
    model = am.ODEModel(
        lambda x, u, p, w: [u[0] - p.k * x[0] * x[1] + w[0] * x[0], stiffness * (x[0] ** 2 - x[1])],
        lambda x, u, p: [x[0] * x[1] + u[0], np.log(x[1])],
        2,
        nu=1,
        nw=1,
        dt=0.2,
        Q=1e-2,
        R=[1e-2, 1e-2],
        parameters={"k": am.Parameter(1.0, std=0.3, drift=0.01)},
    )
    rng = np.random.default_rng(0)
    U = 1 + 0.2 * rng.normal(size=(SAMPLES, 1))
    Y = np.hstack([1 + U, 0 * U]) + 0.1 * rng.normal(size=(SAMPLES, 2))
    Y[rng.random(Y.shape) < 0.2] = np.nan
    return (
        model,
        {"x0": [1, 1], "P0": 0.1, "x_bounds": (0.1, None)},
        Y,
        U,
        np.cumsum(rng.uniform(0.15, 0.25, SAMPLES)),
    )


def wild():
    """A discrete model whose residuals are so large that steps are cut."""
    model = am.NonlinearModel(
        lambda x, u, p: [x[0] / 2 + 5 * x[0] / (1 + x[0] ** 2)],
        lambda x, u, p: [x[0] ** 2 / 20],
        1,
        Q=4,
        R=0.1,
    )
    return (
        model,
        {"x0": 1.0},
        np.random.default_rng(0).uniform(-1, 2, (SAMPLES, 1)),
        np.zeros((SAMPLES, 0)),
        None,
    )


CASES = {
    "explicit": lambda: reactor(nonlinear.batch, None),
    "equal steps": lambda: reactor(nonlinear.cstr, 1),
    "driven": lambda: driven(2.0),
    "stiff": lambda: driven(1e5),
    "wild": wild,
}


def estimates(model, options, Y, U, t, **more):
    mhe = am.MHE(model, 4, **options, **more)
    return [mhe.step(Y[k], U[k] if model.nu else None, t=None if t is None else t[k]) for k in range(len(Y))]


OPTIONS = [{"arrival": "ekf"}, {"arrival": "smoother"}, {"arrival": "ekf", "max_iterations": 2}]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("case", CASES)
def test_the_compiled_search_gives_the_bits_of_the_general_one(case, options):
    model, *rest = CASES[case]()
    for ours, theirs in zip(
        estimates(model, *rest, **options), estimates(general(model), *rest, **options), strict=True
    ):
        assert_array_equal(ours.window.z, theirs.window.z)
        assert_array_equal(ours.P, theirs.P)
        assert (ours.status, ours.iterations) == (theirs.status, theirs.iterations)


@pytest.mark.parametrize(("case", "least", "most"), [("explicit", 25, 29), ("wild", 0, 20), ("stiff", 0, 0)])
def test_usual_windows_stay_in_compiled_code_and_others_do_not(case, least, most, monkeypatch):
    ended = []
    for walker in WholeSteps, Walk:
        monkeypatch.setattr(
            walker,
            "result",
            lambda self, *rest, result=walker.result: ended.append(self) or result(self, *rest),
        )
    estimates(*CASES[case](), arrival="ekf")
    assert len(ended) >= SAMPLES
    assert least <= sum(isinstance(walker, WholeSteps) for walker in ended) <= most + len(ended) - SAMPLES


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda mhe: cloudpickle.loads(cloudpickle.dumps(mhe))])
def test_a_copy_and_a_restored_checkpoint_go_on_as_the_original(duplicate, tmp_path):
    model, options, Y, _, _ = reactor(nonlinear.batch, None)
    original = am.MHE(model, 4, **options, arrival="ekf")
    original.run(Y[:15])
    original.save(tmp_path / "state")
    restored = am.MHE(nonlinear.batch(None).model, 4, **options, arrival="ekf")
    restored.restore(tmp_path / "state")
    twin = duplicate(original)
    for y in Y[15:]:
        x = original.step(y).x
        assert_array_equal(twin.step(y).x, x)
        assert_array_equal(restored.step(y).x, x)
