"""A plain CVXPY estimator that takes its arrival cost from arrival-mhe. The lines that do so end in `# ←`."""

import cvxpy as cp
import numpy as np

from arrival_mhe.arrival import ArrivalCost
from arrival_mhe.benchmarks import make_plant


def estimates(model, Y, horizon=2, arrival="moments", w_min=0.0):
    cost = ArrivalCost(model, horizon, arrival=arrival, w_bounds=(w_min, None))  # ←
    for k in range(len(Y)):
        y = Y[max(k - horizon, 0) : k + 1]
        x = cp.Variable((len(y), model.nx))
        w = cp.Variable((len(y), model.nw))
        e = cp.Variable(model.nx)
        objective = cp.sum_squares(w @ np.linalg.inv(model.Q_root))
        objective += cp.sum_squares((y - x @ model.C.T) @ np.linalg.inv(model.R_root))
        constraints = [x[i + 1] == model.A @ x[i] + model.G @ w[i] for i in range(len(y) - 1)]
        if w_min is not None:
            constraints += [w >= w_min]
        # Written with the covariance's root, the prior may be singular.
        objective += cp.sum_squares(e)  # ←
        constraints += [x[0] == cost.prior.mean + cost.prior.root.T @ e]  # ←
        cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
        cost.update(x.value, y)  # ←
        yield x.value[-1]


if __name__ == "__main__":
    plant = make_plant("rao")
    trial = plant.trial(seed=0)
    for name in "fixed", "moments":
        errors = np.array(list(estimates(plant.model, trial.Y, arrival=name))) - trial.X
        print(f"{name}: RMSE {np.sqrt((errors[20:] ** 2).sum(axis=1).mean()):.3f}")
