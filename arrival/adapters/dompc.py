"""do-mpc's `MHE`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arrival_mhe.arrival.adapters.dompc_state import undone_on_error
from arrival_mhe.arrival.adapters.peer import PeerArrival, weight_root
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.standalone import takes_noise
from arrival_mhe.base.arrays import Array, Values

# Our parameters in the do-mpc model. Matrices go in row by row, and the last three stage by stage.
_MEAN = "arrival_mean"
_ROOT = "arrival_weight_root"
_W_WEIGHT = "arrival_w_weight_root"
_V_WEIGHT = "arrival_v_weight_root"
_GAIN = "arrival_noise_gain"

# The degree and the elements in a sample. do-mpc's default is off by 1e-3 of a mode as slow as two samples.
_STOCK_COLLOCATION = (2, 1)
_FINE_COLLOCATION = (5, 4)
_CONTINUITY = 1  # among a stage's constraints: the end of the interval, less the next state


class DoMPCArrival(PeerArrival):
    """Call `declare` before `model.setup()`, `attach` before `mhe.setup()`, and then `make_step` here.

    do-mpc pads its first `horizon` windows with the first measurement, so those estimates are its own.
    In a continuous do-mpc model, `_w` becomes our model's w, which is added once a sample.
    """

    _advice = (
        "Give do-mpc the equations, the noisy states and the order of variables that our model has. If its "
        "model is continuous, check t_step against our dt, and raise collocation_deg or collocation_ni"
    )
    _mhe: Any = None

    def declare(self, model: Any) -> None:
        """Add the prior and the weights to the do-mpc model's parameters, so that they can change."""
        for name, size in self._sizes().items():
            model.set_variable("_p", name, (size, 1))

    def _sizes(self) -> dict[str, int]:
        nx, nw, ny = self.model.nx, self.model.nw, self.model.ny
        return {
            _MEAN: nx,
            _ROOT: nx * nx,
            _W_WEIGHT: self.horizon * nw * nw,
            _V_WEIGHT: self.horizon * ny * ny,
            _GAIN: self.horizon * nx * nw,
        }

    def attach(self, mhe: Any, p_fun: Callable[[float], Any] | None = None) -> None:
        """Set the horizon, the objective (from our model's Q and R) and the parameter function.

        If the do-mpc model has parameters of its own, pass their function here and not to `set_p_fun`.
        """
        import casadi

        self._refuse_angles()
        self._check_sizes(mhe, p_fun)
        theirs = mhe.model
        self._mhe = mhe
        self._noisy = casadi.jacobian(theirs._y_expression, theirs.v.cat).sparsity().row()
        self._Y = np.zeros((0, self.model.ny))  # the measurements of the last window
        self._values: dict[str, Array] = {}  # of our parameters
        self.use(self.prior)
        self._weigh_stages(-self.horizon)
        self._choose_settings()

        factor = _matrix(mhe._p_set[_ROOT], self.model.nx)
        # do-mpc's stage cost is the same at every stage, so ours is added to the prepared problem.
        mhe.set_objective(casadi.DM(0), casadi.sumsqr(factor @ (theirs.x.cat - mhe._p_set[_MEAN])))
        template = mhe.get_p_template()

        def parameters(t: float) -> Any:
            values = template if p_fun is None else p_fun(t)
            for name, value in self._values.items():
                values[name] = value
            return values

        mhe.set_p_fun(parameters)
        self._parameters = parameters
        mhe.prepare_nlp = self._prepare_nlp

    def _check_sizes(self, mhe: Any, p_fun: Callable[[float], Any] | None) -> None:
        ours, theirs = self.model, mhe.model
        if _MEAN not in theirs.p.keys():  # noqa: SIM118  (a CasADi structure has no `in`)
            raise ValueError("call declare(model) before model.setup()")
        if (theirs.n_x, theirs.n_w, theirs.n_v) != (ours.nx, ours.nw, ours.ny):
            raise ValueError(
                f"the do-mpc model must have {ours.nx} states, {ours.nw} with process noise and {ours.ny} "
                f"measurements with noise; got {theirs.n_x}, {theirs.n_w} and {theirs.n_v}"
            )
        if mhe.n_p_est or ours.feeds_through or not self.horizon:
            raise ValueError(
                "this needs horizon ≥ 1, no feed-through and no p_est_list; make such parameters states"
            )
        declared = sum(self._sizes().values())
        if p_fun is None and theirs.n_p > declared:
            raise ValueError("the do-mpc model has parameters of its own; pass their function as p_fun")

    def _choose_settings(self) -> None:
        settings = self._mhe.settings
        settings.n_horizon = self.horizon
        if settings.t_step is None:
            settings.t_step = getattr(self.model, "dt", None)
        is_stock = (settings.collocation_deg, settings.collocation_ni) == _STOCK_COLLOCATION
        if is_stock and self._mhe.model.model_type == "continuous":
            settings.collocation_deg, settings.collocation_ni = _FINE_COLLOCATION

    def _prepare_nlp(self) -> None:
        """The first half of `mhe.setup()`, followed by our changes to the problem."""
        mhe = self._mhe
        if mhe.settings.n_horizon != self.horizon:
            raise ValueError(
                f"n_horizon is {mhe.settings.n_horizon}; leave it at the horizon, {self.horizon}"
            )
        type(mhe).prepare_nlp(mhe)
        self._add_stage_costs()
        if mhe.model.model_type == "continuous":
            self._follow_intervals(np.full(self.horizon, mhe.settings.t_step), "t_step")
            self._weigh_stages(-self.horizon)
            if not takes_noise(self.model):
                self._check_noisy_states()
                self._add_noise_at_samples()
            self._bound_samples_only()

    def _add_stage_costs(self) -> None:
        import casadi

        mhe = self._mhe
        for stage in range(self.horizon):
            w = self._at_stage(_W_WEIGHT, stage, self.model.nw) @ mhe.opt_x["_w", stage]
            v = self._at_stage(_V_WEIGHT, stage, self.model.ny) @ mhe.opt_x["_v", stage]
            mhe.nlp_obj += casadi.sumsqr(w) + casadi.sumsqr(v)

    def _check_noisy_states(self) -> None:
        import casadi

        theirs = self._mhe.model
        states = casadi.jacobian(theirs._rhs, theirs.w.cat).sparsity().row()
        G = self._transition(0, np.zeros(self.model.nu)).linearised(self.prior.mean).gain
        if not G[states, range(self.model.nw)].all():
            raise ValueError(
                f"do-mpc's noises enter the states {states}, in this order, but our G is {G.tolist()}. "
                "Call set_rhs in the order of G's columns, with process_noise=True on their states"
            )

    def _add_noise_at_samples(self) -> None:
        """do-mpc holds w as a rate, dx/dt = f + w. Make that dx/dt = f, with G w added at the end."""
        import casadi

        mhe = self._mhe
        unknowns, known = mhe.opt_x.cat, mhe.opt_p.cat
        kept = mhe.opt_x(1)
        kept["_w"] = 0
        constraints = casadi.Function("constraints", [unknowns, known], mhe.nlp_cons)
        noiseless = constraints.call([unknowns * kept.cat, known])
        per_stage = len(noiseless) // self.horizon
        for stage in range(self.horizon):
            jump = self._at_stage(_GAIN, stage, self.model.nx) @ mhe.opt_x["_w", stage]
            noiseless[stage * per_stage + _CONTINUITY] += jump / mhe._x_scaling.cat
        mhe.nlp_cons = noiseless

    def _bound_samples_only(self) -> None:
        """`x_bounds` hold at the samples. do-mpc also applies them in between, before the noise is added."""
        mhe = self._mhe
        lower, upper = self._x_bounds
        between = np.reshape(mhe.opt_x.f["_x", :, :-1], (-1, self.model.nx))
        for position in between[:, np.isfinite(lower)].ravel().tolist():
            mhe._lb_opt_x.master[position] = -np.inf
        for position in between[:, np.isfinite(upper)].ravel().tolist():
            mhe._ub_opt_x.master[position] = np.inf

    def _at_stage(self, name: str, stage: int, rows: int) -> Any:
        entries = self._mhe.opt_p["_p_set", name]
        size = entries.numel() // self.horizon
        return _matrix(entries[stage * size : (stage + 1) * size], rows)

    def use(self, belief: Prior) -> None:
        """Set what do-mpc's next solve assumes about its first node."""
        self._values[_MEAN] = belief.mean
        self._values[_ROOT] = belief.weight_root.ravel()

    def _weigh_stages(self, first: int) -> None:
        """Set the weights of the window from sample `first`. The padding before sample 0 gets sample 0's."""
        x, u = self.prior.mean, np.zeros(self.model.nu)
        interval = self._intervals[0] if self._intervals else None
        samples = [max(k, 0) for k in range(first, first + self.horizon + 1)]
        transitions = [self.model.transition(k, u, interval).linearised(x) for k in samples[:-1]]
        sensors = [self.model.sensor(k, u).linearised(x) for k in samples[1:]]
        self._values[_W_WEIGHT] = np.concatenate([weight_root(f.root).ravel() for f in transitions])
        self._values[_V_WEIGHT] = np.concatenate([weight_root(h.root).ravel() for h in sensors])
        self._values[_GAIN] = np.concatenate([f.gain.ravel() for f in transitions])

    def make_step(self, y: Values) -> Array:
        """As do-mpc's. If it raises, the adapter and do-mpc are as they were before the call."""
        mhe = self._mhe
        if mhe is None:
            raise ValueError("call attach(mhe) before mhe.setup()")
        if mhe.p_fun is not self._parameters:
            raise ValueError("set_p_fun has replaced the arrival cost; pass your function to attach instead")
        y = np.array(y, float).reshape(-1, 1)
        if len(y) != mhe.model.n_y or not np.isfinite(y).all():
            raise ValueError(
                f"y must be {mhe.model.n_y} finite numbers, since do-mpc has no missing data; got {y.T}"
            )
        Y = np.vstack([self._Y, y[self._noisy].T])[-1 - self.horizon :]
        padding = self.horizon + 1 - len(Y)
        self._weigh_stages(self._first - padding)
        if not padding:
            self.use(self.posterior(Y[0]))  # do-mpc's first node has no measurement
        with undone_on_error(mhe):
            estimate: Array = mhe.make_step(y)
            if not mhe.solver_stats["success"]:
                raise RuntimeError(
                    f"do-mpc found no optimum ({mhe.solver_stats['return_status']}), so this sample was not "
                    "taken. Check y, the bounds and nlpsol_opts, and pass the sample again"
                )
            if not padding:
                self._take_solution(Y)
        self._Y = Y
        return estimate

    def _take_solution(self, Y: Array) -> None:
        solved = self._mhe.opt_x_num_unscaled
        X = _rows(solved["_x", :, -1])
        V = _rows(solved["_v"])
        u = np.zeros(self.model.nu)  # there is no feed-through
        for node in range(1, len(X)):
            self._check_sensor(self._first + node, X[node], u, Y[node] - V[node - 1])
        self.update(X, Y, _rows(solved["_u"]), W=_rows(solved["_w"]))


def _matrix(entries: Any, rows: int) -> Any:
    """A CasADi matrix from its entries row by row."""
    return entries.reshape((entries.numel() // rows, rows)).T


def _rows(columns: list[Any]) -> Array:
    return np.array([column.full().ravel() for column in columns])
