"""Short runs through every kind of kernel. As a program, it pickles their results into the file that it is given."""

import math
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from systems import RAO, random_system, rao_trial

import arrival_mhe as am
from arrival_mhe.arrival.registry import updater_names
from arrival_mhe.base.compiled import kernel
from arrival_mhe.benchmarks.plants.nonlinear import CARLEMAN_POINT, carleman_cstr
from arrival_mhe.qp.riccati.lanes import load, total

SAMPLES = 7
HORIZON = 3
AWKWARD = [0.0, -1.0, 0.5, 2.0, 1e200, -1e200, math.inf, math.nan]


@kernel
def float_rules(a, b):
    nothing = 0.0
    nothing /= nothing * b
    operators = (a / b, a**2, abs(a) ** b, float(a) / float(b), nothing, min(a, b), max(a, b))
    growth = (math.sqrt(a), math.log(a), math.log1p(a), math.exp(a), math.expm1(a), math.pow(a, b))
    angles = (math.sin(a), math.asin(a), math.acos(a), math.cosh(a), math.acosh(a), math.atanh(a))
    return operators + growth + angles


@kernel
def integer_rules(unsigned, values):
    zero = len(values) - len(values)
    positive = values[0] > 0.0
    index = unsigned[1]
    index -= 1
    indices = (unsigned[0] - 1, unsigned[1] & -len(values), values[unsigned[1] + np.int64(-1)], values[index])
    return (*indices, positive + positive, positive - positive, 1 / zero, 1 // zero, 1 % zero)


@kernel
def second_group_total(row):
    return total(load(row, 8))


def arithmetic():
    floats = [float_rules(a, b) for a in AWKWARD for b in AWKWARD]
    integers = integer_rules(np.array([0, 1], np.uint64), np.array([5.0, 7.0]))
    return [floats, integers, second_group_total(np.arange(16.0))]


def moments(estimator, Y, U=None):
    inputs = [None] * len(Y) if U is None else U
    estimates = [estimator.step(y, u) for y, u in zip(Y, inputs, strict=True)]
    return [[estimate.x for estimate in estimates], estimates[-1].P]


def bounded(arrival, **options):
    _, Y = rao_trial(0, SAMPLES)
    model = am.LinearModel(**RAO)
    return moments(am.MHE(model, HORIZON, arrival=arrival, w_bounds=(0, None), **options), Y)


def with_outlier(loss):
    model, x0, P0, Y, U = random_system(1, SAMPLES, gaps=0.2)
    model = am.LinearModel(model.A, model.B, model.C, G=model.G, Q=model.Q, R=np.diag(model.R))
    Y[2] = 30.0
    return moments(am.MHE(model, HORIZON, x0, P0, loss=loss, x_bounds=(-1, 1), arrival="ekf"), Y, U)


def explicit():
    _, Y = rao_trial(0, SAMPLES)
    return [am.ExplicitMHE(am.LinearModel(**RAO), HORIZON, x_bounds=(-2, 2)).run(Y).x]


def infeasible():
    model = am.LinearModel(A=1, C=1, Q=1, R=1)
    bounds = {"x_bounds": (0, 1), "v_bounds": (-1, 1)}
    return [am.MHE(model, HORIZON, on_infeasible="relax", arrival="ekf", **bounds).run([0.5, 9.0, 0.5]).x]


def control():
    model, x, *_ = random_system(2)
    return [am.MPC(model, HORIZON, u_bounds=(-0.2, 0.2), move_bounds=(-0.1, 0.1)).step(x).U]


def nonlinear_control():
    model = am.NonlinearModel(lambda x, u, p: np.sqrt(x) + u, lambda x, u, p: x, 1, nu=1, Q=1, R=1)
    controller = am.MPC(model, HORIZON, setpoint=4, u_bounds=(0, 3))
    plans = [controller.step(1), controller.step(-1)]
    return [[plan.u for plan in plans], [plan.status == "failed" for plan in plans]]


def logarithm():
    """The first full step goes below zero, where the sensor is NaN."""
    model = am.NonlinearModel(lambda x, u, p: x, lambda x, u, p: np.log(x), 1, Q=0.1, R=0.01)
    return moments(am.MHE(model, HORIZON, x0=1.0), [-3.0, -3.1, -2.9, -3.0, -3.2])


def ode():
    def rates(x, u, p):
        return [-0.3 * x[0] ** 2, 0.15 * x[0] ** 2]

    model = am.ODEModel(rates, lambda x, u, p: [x[0] + x[1]], 2, dt=0.1, Q=1e-4, R=0.01)
    return moments(am.MHE(model, 1, x0=[2.0, 1.0], x_bounds=(0, None)), [3.9, 3.8, 3.7])


def dae():
    functions = (lambda x, z, u, p: -z, lambda x, z, u, p: z + z**3 - x, lambda x, z, u, p: z)
    model = am.DAEModel(*functions, 1, 1, dt=0.1, Q=0.1, R=0.1)
    return moments(am.MHE(model, 1, x0=1.0, arrival="ekf"), [0.7, 0.6, 0.6])


def carleman():
    model = am.CarlemanModel(carleman_cstr().model, order=2, **CARLEMAN_POINT)
    x0 = np.array(CARLEMAN_POINT["x_op"])
    Y = np.full((3, model.ny), x0[-1] + 0.5)
    return moments(am.MHE(model, 1, x0, [1e-4, 1.0], arrival="ekf"), Y, np.full((3, 1), 311.1))


RUNS = {f"updater {name}": partial(bounded, name) for name in updater_names()}
RUNS |= {
    f"loss {type(loss).__name__}": partial(with_outlier, loss)
    for loss in (am.Huber(), am.Fair(), am.Hampel())
}
RUNS["mean"] = partial(bounded, "moments", estimate="mean")
RUNS["advanced step"] = partial(bounded, "ekf", advanced_step=True)
RUNS |= {run.__name__: run for run in (arithmetic, explicit, infeasible, control, nonlinear_control)}
RUNS |= {run.__name__: run for run in (logarithm, ode, dae, carleman)}

if __name__ == "__main__":
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = {name: run() for name, run in RUNS.items()}
    compiled = hasattr(float_rules, "signatures")
    Path(sys.argv[1]).write_bytes(pickle.dumps((results, [str(warning) for warning in caught], compiled)))
