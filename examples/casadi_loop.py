"""A plain CasADi estimator that takes its arrival cost from arrival-mhe. The lines that do so end in `# ←`."""

import casadi as ca
import numpy as np

from arrival_mhe.arrival import ArrivalCost
from arrival_mhe.benchmarks import make_plant


def window_solver(model, samples, w_min):
    """(y, mean, L) → x, with the arrival cost |L (x[0] - mean)|²."""
    opti = ca.Opti()
    x = opti.variable(model.nx, samples)
    w = opti.variable(model.nw, samples)
    y = opti.parameter(model.ny, samples)
    mean = opti.parameter(model.nx)
    L = opti.parameter(model.nx, model.nx)
    arrival_cost = ca.sumsqr(L @ (x[:, 0] - mean))
    process_cost = ca.sumsqr(ca.solve(model.Q_root.T, w))
    sensor_cost = ca.sumsqr(ca.solve(model.R_root.T, y - ca.mtimes(model.C, x)))
    opti.minimize(arrival_cost + process_cost + sensor_cost)
    for k in range(samples - 1):
        opti.subject_to(x[:, k + 1] == ca.mtimes(model.A, x[:, k]) + ca.mtimes(model.G, w[:, k]))
        if w_min is not None:
            opti.subject_to(w[:, k] >= w_min)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.to_function("window", [y, mean, L], [x])


def estimates(model, Y, horizon=2, arrival="moments", w_min=0.0):
    solvers = [window_solver(model, samples + 1, w_min) for samples in range(horizon + 1)]
    cost = ArrivalCost(model, horizon, arrival=arrival, w_bounds=(w_min, None))  # ←
    for k in range(len(Y)):
        y = Y[max(k - horizon, 0) : k + 1]
        x = solvers[len(y) - 1](y.T, cost.prior.mean, cost.prior.weight_root).full().T  # ←
        cost.update(x, y)  # ←
        yield x[-1]


if __name__ == "__main__":
    plant = make_plant("rao")
    trial = plant.trial(seed=0)
    for name in "fixed", "moments":
        errors = np.array(list(estimates(plant.model, trial.Y, arrival=name))) - trial.X
        print(f"{name}: RMSE {np.sqrt((errors[20:] ** 2).sum(axis=1).mean()):.3f}")
