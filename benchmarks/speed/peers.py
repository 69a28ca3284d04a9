"""The same linear windows, for other solvers.

Each peer is handed every window's prior, so it pays nothing for the arrival cost. P0 is the steady
Riccati covariance, so the matrices never change and a peer factorises them as seldom as it can.
"""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.checks import bounds
from arrival_mhe.base.options import require
from arrival_mhe.benchmarks.speed.timing import Runner
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.linear import LinearModel


class Windows:
    """Those of `ekf` with w ≥ 0 along Y. A peer's sample k has the full window that ends at Y[N + k]."""

    def __init__(self, model: LinearModel, horizon: int, Y: Array, x_bounds: Any = None) -> None:
        self.model, self.N, self.Y, self.x_bounds = model, horizon, Y, x_bounds
        self.lower, self.upper = bounds(x_bounds, model.nx, "x_bounds")
        self.bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        self.P = solve_discrete_are(model.A.T, model.C.T, model.G @ model.Q @ model.G.T, model.R)
        self.weight, mhe = np.linalg.inv(self.P), self.estimator("ekf")
        estimates = [mhe.step(y) for y in Y[horizon:]]
        self.priors = [estimate.prior for estimate in estimates]
        x = np.array([estimate.window.x for estimate in estimates])
        self.active = float(((x <= self.lower + 1e-9) | (x >= self.upper - 1e-9)).any(axis=2).mean())

    def estimator(self, arrival: str) -> MHE:
        """Ours, one sample short of a full window."""
        mhe = MHE(self.model, self.N, P0=self.P, arrival=arrival, w_bounds=(0, None), x_bounds=self.x_bounds)
        mhe.run(self.Y[: self.N], covariance=False, progress=False)
        return mhe

    def y(self, k: int) -> Array:
        return self.Y[k : k + self.N + 1]


def cvxpy_loop(windows: Windows) -> Runner:
    """A DPP problem, compiled once and warm-started."""
    import cvxpy as cp

    model, N, bounded = windows.model, windows.N, windows.bounded
    x, w = cp.Variable((N + 1, model.nx)), cp.Variable((N, model.nw), nonneg=True)
    mean, y = cp.Parameter(model.nx), cp.Parameter((N + 1, model.ny))
    cost = (
        cp.sum_squares(np.linalg.cholesky(windows.weight).T @ (x[0] - mean))
        + cp.sum_squares(w @ np.linalg.inv(model.Q_root))
        + cp.sum_squares((y - x @ model.C.T) @ np.linalg.inv(model.R_root))
    )
    constraints = [x[1:] == x[:-1] @ model.A.T + w @ model.G.T]
    constraints += [
        side for i in bounded for side in (x[:, i] >= windows.lower[i], x[:, i] <= windows.upper[i])
    ]
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def step(k: int) -> Any:
        mean.value, y.value = windows.priors[k].mean, windows.y(k)
        problem.solve("OSQP", warm_start=True, polishing=True, eps_abs=1e-7, eps_rel=1e-7, max_iter=100_000)
        return x.value[-1]

    return Runner(step, lambda x: x)


def _stagewise(windows: Windows) -> tuple[Any, Any, Array, Array]:
    """The Hessian, the equalities and the bounds over (x, w, v) of each stage."""
    model, T = windows.model, windows.N + 1
    nx, nw, ny = model.nx, model.nw, model.ny
    stage = block_diag(np.zeros((nx, nx)), np.linalg.inv(model.Q), np.linalg.inv(model.R))
    H = sparse.block_diag([stage + np.pad(windows.weight, (0, nw + ny))] + [stage] * windows.N, format="csc")
    sensors = sparse.kron(sparse.eye(T), np.hstack([model.C, np.zeros((ny, nw)), np.eye(ny)]))
    dynamics = sparse.kron(sparse.eye(T - 1, T), np.hstack([model.A, model.G, np.zeros((nx, ny))]))
    equalities = sparse.vstack(
        [sensors, dynamics - sparse.kron(sparse.eye(T - 1, T, 1), np.eye(nx, len(stage)))], "csc"
    )
    lower = np.tile(np.concatenate([windows.lower, np.zeros(nw), np.full(ny, -np.inf)]), T)
    upper = np.tile(np.concatenate([windows.upper, np.full(nw + ny, np.inf)]), T)
    lower[-nw - ny :] = -np.inf  # the last w moves nothing
    H.eliminate_zeros()
    equalities.eliminate_zeros()
    return H, equalities, lower, upper


def _vectors(windows: Windows, k: int, size: int) -> tuple[Array, Array]:
    """The linear cost and the equalities' right side."""
    slope = np.pad(-windows.weight @ windows.priors[k].mean, (0, size - windows.model.nx))
    return slope, np.pad(windows.y(k).ravel(), (0, windows.N * windows.model.nx))


def _shifted(values: Array, stages: int) -> Array:
    rows = values.reshape(stages, -1)
    return np.vstack([rows[1:], rows[-1:]]).ravel()


def bare_osqp(windows: Windows) -> Runner:
    """Sparse, polished, and warm-started from the shifted solution."""
    import osqp

    (H, equalities, lower, upper), model, N = _stagewise(windows), windows.model, windows.N
    rows = np.tile(
        np.isfinite(lower + 0.0).reshape(N + 1, -1)[0] | np.isfinite(upper).reshape(N + 1, -1)[0], N + 1
    )
    matrix = sparse.vstack([equalities, sparse.eye(len(lower), format="csr")[rows]], "csc")
    solver = osqp.OSQP()
    last: list[tuple[Array, Array]] = []

    def data(k: int) -> dict[str, Array]:
        slope, right = _vectors(windows, k, len(lower))
        return {"q": slope, "l": np.append(right, lower[rows]), "u": np.append(right, upper[rows])}

    def before(k: int) -> None:
        solver.update(**data(k))
        if last:
            x, y = last.pop()
            parts = np.split(y, [(N + 1) * model.ny, equalities.shape[0]])
            solver.warm_start(
                _shifted(x, N + 1), np.concatenate(list(map(_shifted, parts, (N + 1, N, N + 1))))
            )

    def estimate(result: Any) -> Any:
        last.append((result.x.copy(), result.y.copy()))
        return result.x.reshape(N + 1, -1)[-1, : model.nx]

    settings = {"verbose": False, "polishing": True, "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 100_000}
    solver.setup(P=sparse.triu(H, format="csc"), A=matrix, **data(0), **settings)
    return Runner(lambda k: solver.solve(raise_error=True), estimate, before)


def bare_piqp(windows: Windows, multistage: bool) -> Runner:
    piqp, (H, equalities, lower, upper) = require("piqp", "bench"), _stagewise(windows)
    solver = piqp.SparseSolver()
    if multistage:
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    slope, right = _vectors(windows, 0, len(lower))
    solver.setup(H, slope, equalities, right, x_l=lower, x_u=upper)

    def before(k: int) -> None:
        slope, right = _vectors(windows, k, len(lower))
        solver.update(c=slope, b=right)

    last = len(lower) - len(lower) // (windows.N + 1)
    return Runner(lambda k: solver.solve(), lambda _: solver.result.x[last:][: windows.model.nx], before)


def bare_daqp(windows: Windows, new_hessian: bool) -> Runner:
    """Condensed to (w, x[0]), and warm-started from the shifted active set.

    Its `update` is timed too, since that is where it solves for the new cost and factorises the active set.
    With `new_hessian` it factorises that again, as it must whenever the arrival weight or the model changes.
    """
    model, N, bounded = windows.model, windows.N, windows.bounded
    noises = N * model.nw
    states = [np.eye(model.nx, noises + model.nx, noises)]
    for k in range(N):
        states.append(model.A @ states[-1] + model.G @ np.eye(model.nw, noises + model.nx, k * model.nw))
    whitening = np.linalg.inv(model.R_root).T
    sensors = np.vstack([whitening @ model.C @ x for x in states])
    H = sensors.T @ sensors + block_diag(*[np.linalg.inv(model.Q)] * N, windows.weight)
    lower = np.concatenate([np.zeros(noises), np.tile(windows.lower[bounded], N + 1)])
    upper = np.concatenate([np.full(noises, 1e30), np.tile(windows.upper[bounded], N + 1)])
    solver, sense = require("daqp", "bench").Model(), np.zeros(len(lower), np.intc)

    def slope(k: int) -> Any:
        return (
            -sensors.T @ (windows.y(k) @ whitening.T).ravel()
            - states[0].T @ windows.weight @ windows.priors[k].mean
        )

    def estimate(result: Any) -> Any:
        force = result[3]["lam"]
        force = np.append(
            _shifted(force[:noises], N), _shifted(force[noises:], N + 1) if len(bounded) else []
        )
        sense[:] = np.where(force > 0.0, 1, np.where(force < 0.0, 3, 0))  # active, and at the lower bound
        return states[-1] @ result[0]

    solver.setup(H, slope(0), np.vstack([x[bounded] for x in states]), upper, lower)
    slopes = [slope(k) for k in range(len(windows.priors))]

    def step(k: int) -> Any:
        solver.update(H=H if new_hessian else None, f=slopes[k], sense=sense)
        return solver.solve()

    return Runner(step, estimate)


def import_do_mpc() -> Any:
    warnings.filterwarnings(
        "ignore", r"\s*casadi: a numpy function", FutureWarning
    )  # do-mpc's set-up calls one
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional features of its own
        return require("do_mpc", "bench")


def do_mpc_step(windows: Windows) -> Runner:
    """`make_step`, with IPOPT silenced and nothing stored. G must pick out states, as do-mpc's noise does."""
    from arrival_mhe.arrival.adapters import DoMPCArrival

    do_mpc, casadi, model = import_do_mpc(), require("casadi", "bench"), windows.model
    theirs = do_mpc.model.Model("discrete")
    x = casadi.vertcat(*(theirs.set_variable("_x", name) for name in model.state_names))
    for i, name in enumerate(model.state_names):
        theirs.set_rhs(name, casadi.mtimes(model.A[i : i + 1], x), process_noise=bool(model.G[i].any()))
    theirs.set_meas("y", casadi.mtimes(model.C, x))
    adapter = DoMPCArrival(model, windows.N)
    adapter.declare(theirs)
    theirs.setup()
    mhe = do_mpc.estimator.MHE(theirs)
    mhe.settings.t_step, mhe.settings.meas_from_data, mhe.settings.store_lagr_multiplier = 1.0, True, False
    mhe.settings.supress_ipopt_output()
    adapter.attach(mhe)
    mhe.setup()
    mhe.lb_opt_x["_w"] = 0.0
    mhe.set_initial_guess()
    for y in windows.Y[: windows.N]:
        mhe.make_step(y)
    return Runner(
        lambda k: mhe.make_step(windows.Y[windows.N + k]),
        lambda x: x,
        lambda k: adapter.use(windows.priors[k].measured(windows.Y[k], model.C, model.R)),
    )


def filterpy_step(windows: Windows) -> Runner:
    from filterpy.kalman import KalmanFilter

    model, rows = windows.model, list(windows.Y[windows.N :])
    kalman = KalmanFilter(model.nx, model.ny)
    kalman.F, kalman.H, kalman.Q, kalman.R = model.A, model.C, model.G @ model.Q @ model.G.T, model.R

    def step(k: int) -> None:
        kalman.predict()
        kalman.update(rows[k])

    return Runner(step)
