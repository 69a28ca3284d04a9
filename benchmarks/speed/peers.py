"""The same linear windows, for other solvers.

Each peer is handed every window's prior, so it pays nothing for the arrival cost. P0 is the steady
Riccati covariance, so the matrices never change and a peer factorises them as seldom as it can.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_discrete_are

from arrival_mhe.base.arrays import Array, Bounds
from arrival_mhe.base.checks import bounds
from arrival_mhe.base.options import require
from arrival_mhe.benchmarks.speed.timing import Runner
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.linear import LinearModel

_TOUCHING = 1e-9  # the distance within which a state counts as on its bound
_OSQP_SETTINGS = {"polishing": True, "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 100_000}
# DAQP's codes for a bound
_DAQP_INFINITY = 1e30
_DAQP_AT_UPPER = 1
_DAQP_AT_LOWER = 3


class Windows:
    """Those of `ekf` with w ≥ 0 along Y. A peer's sample k has the full window that ends at Y[N + k]."""

    def __init__(self, model: LinearModel, horizon: int, Y: Array, x_bounds: Bounds = None) -> None:
        self.model = model
        self.N = horizon
        self.Y = Y
        self.x_bounds = x_bounds
        self.lower, self.upper = bounds(x_bounds, model.nx, "x_bounds")
        self.bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        self.P = solve_discrete_are(model.A.T, model.C.T, model.G @ model.Q @ model.G.T, model.R)
        self.weight = np.linalg.inv(self.P)
        mhe = self.estimator("ekf")
        estimates = [mhe.step(y) for y in Y[horizon:]]
        self.priors = [estimate.prior for estimate in estimates]
        self.estimates = [estimate.x for estimate in estimates]
        x = np.array([estimate.window.x for estimate in estimates])
        on_bound = (x <= self.lower + _TOUCHING) | (x >= self.upper - _TOUCHING)
        self.active = float(on_bound.any(axis=2).mean())  # the share of such stages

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
    x = cp.Variable((N + 1, model.nx))
    w = cp.Variable((N, model.nw), nonneg=True)
    mean = cp.Parameter(model.nx)
    y = cp.Parameter((N + 1, model.ny))
    cost = (
        cp.sum_squares(np.linalg.cholesky(windows.weight).T @ (x[0] - mean))
        + cp.sum_squares(w @ np.linalg.inv(model.Q_root))
        + cp.sum_squares((y - x @ model.C.T) @ np.linalg.inv(model.R_root))
    )
    constraints = [x[1:] == x[:-1] @ model.A.T + w @ model.G.T]
    for i in bounded:
        constraints += [x[:, i] >= windows.lower[i], x[:, i] <= windows.upper[i]]
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def step(k: int) -> Any:
        mean.value = windows.priors[k].mean
        y.value = windows.y(k)
        problem.solve("OSQP", warm_start=True, **_OSQP_SETTINGS)
        return x.value[-1]

    return Runner(step, lambda x: x)


class _SparseQP(NamedTuple):
    """What all windows share, over (x, w, v) of each stage."""

    H: sparse.csc_matrix
    equalities: sparse.csc_matrix  # the sensors, and then the dynamics
    lower: Array
    upper: Array


def _stagewise(windows: Windows) -> _SparseQP:
    model = windows.model
    T = windows.N + 1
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
    return _SparseQP(H, equalities, lower, upper)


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

    model, N = windows.model, windows.N
    H, equalities, lower, upper = _stagewise(windows)
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    # Alike in all stages, so that they can be shifted.
    rows = np.tile(is_bounded.reshape(N + 1, -1)[0], N + 1)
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
            sensors, dynamics, limits = np.split(y, [(N + 1) * model.ny, equalities.shape[0]])
            duals = [_shifted(sensors, N + 1), _shifted(dynamics, N), _shifted(limits, N + 1)]
            solver.warm_start(_shifted(x, N + 1), np.concatenate(duals))

    def estimate(result: Any) -> Any:
        last.append((result.x.copy(), result.y.copy()))
        return result.x.reshape(N + 1, -1)[-1, : model.nx]

    solver.setup(P=sparse.triu(H, format="csc"), A=matrix, **data(0), verbose=False, **_OSQP_SETTINGS)
    return Runner(lambda k: solver.solve(raise_error=True), estimate, before)


def bare_piqp(windows: Windows, multistage: bool) -> Runner:
    piqp = require("piqp", "bench")
    H, equalities, lower, upper = _stagewise(windows)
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
    upper = np.concatenate([np.full(noises, _DAQP_INFINITY), np.tile(windows.upper[bounded], N + 1)])
    solver = require("daqp", "bench").Model()
    sense = np.zeros(len(lower), np.intc)  # the active set to start from

    def slope(k: int) -> Any:
        return (
            -sensors.T @ (windows.y(k) @ whitening.T).ravel()
            - states[0].T @ windows.weight @ windows.priors[k].mean
        )

    def estimate(result: Any) -> Any:
        solution, _, _, details = result
        on_noises, on_states = np.split(details["lam"], [noises])
        force = np.append(_shifted(on_noises, N), _shifted(on_states, N + 1) if len(bounded) else [])
        sense[:] = np.select([force > 0.0, force < 0.0], [_DAQP_AT_UPPER, _DAQP_AT_LOWER])
        return states[-1] @ solution

    solver.setup(H, slope(0), np.vstack([x[bounded] for x in states]), upper, lower)
    slopes = [slope(k) for k in range(len(windows.priors))]

    def step(k: int) -> Any:
        solver.update(H=H if new_hessian else None, f=slopes[k], sense=sense)
        return solver.solve()

    return Runner(step, estimate)


def import_do_mpc() -> Any:
    # do-mpc's set-up calls such a function.
    warnings.filterwarnings("ignore", r"\s*casadi: a numpy function", FutureWarning)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about optional features of its own
        return require("do_mpc", "bench")


def quiet_do_mpc_estimator(model: Any, dt: float | None) -> Any:
    """For a model of do-mpc's, with IPOPT silenced and no multipliers stored."""
    mhe = import_do_mpc().estimator.MHE(model)
    mhe.settings.t_step = dt
    mhe.settings.meas_from_data = True
    mhe.settings.store_lagr_multiplier = False
    mhe.settings.supress_ipopt_output()
    return mhe


def do_mpc_step(windows: Windows) -> Runner:
    """Its `make_step`. G must pick out states, as do-mpc's noise does."""
    from arrival_mhe.arrival.adapters import DoMPCArrival

    do_mpc = import_do_mpc()
    casadi = require("casadi", "bench")
    model = windows.model
    theirs = do_mpc.model.Model("discrete")
    x = casadi.vertcat(*(theirs.set_variable("_x", name) for name in model.state_names))
    for i, name in enumerate(model.state_names):
        theirs.set_rhs(name, casadi.mtimes(model.A[i : i + 1], x), process_noise=bool(model.G[i].any()))
    theirs.set_meas("y", casadi.mtimes(model.C, x))
    adapter = DoMPCArrival(model, windows.N)
    adapter.declare(theirs)
    theirs.setup()
    mhe = quiet_do_mpc_estimator(theirs, dt=1.0)
    adapter.attach(mhe)
    mhe.setup()
    mhe.lb_opt_x["_w"] = 0.0
    mhe.set_initial_guess()
    for y in windows.Y[: windows.N]:
        mhe.make_step(y)
    return Runner(
        step=lambda k: mhe.make_step(windows.Y[windows.N + k]),
        estimate=lambda x: x,
        before=lambda k: adapter.use(windows.priors[k].measured(windows.Y[k], model.C, model.R)),
    )


def filterpy_step(windows: Windows) -> Runner:
    from filterpy.kalman import KalmanFilter

    model = windows.model
    rows = list(windows.Y[windows.N :])
    kalman = KalmanFilter(model.nx, model.ny)
    kalman.F = model.A
    kalman.H = model.C
    kalman.Q = model.G @ model.Q @ model.G.T
    kalman.R = model.R

    def step(k: int) -> None:
        kalman.predict()
        kalman.update(rows[k])

    return Runner(step)
