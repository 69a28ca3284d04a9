"""do-mpc's `MHE`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.standalone import ArrivalCost
from arrival_mhe.filters.compiled import Array

_MEAN, _ROOT = "arrival_mean", "arrival_weight_root"


class DoMPCArrival(ArrivalCost):
    """Call `declare` before `model.setup()`, `attach` before `mhe.setup()`, and then `make_step` here.

    do-mpc pads its first `horizon` windows with the first measurement, so those estimates are its own.
    """

    _mhe: Any = None

    def declare(self, model: Any) -> None:
        """Add the prior to the do-mpc model's parameters, through which it can change at each step."""
        model.set_variable("_p", _MEAN, (self.model.nx, 1))
        model.set_variable("_p", _ROOT, (self.model.nx**2, 1))

    def attach(self, mhe: Any, p_fun: Callable[[float], Any] | None = None) -> None:
        """Set the horizon, the objective (from our model's Q and R) and the parameter function.

        If the do-mpc model has parameters of its own, pass their function here and not to `set_p_fun`.
        """
        import casadi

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
        if p_fun is None and theirs.n_p > ours.nx * (ours.nx + 1):
            raise ValueError("the do-mpc model has parameters of its own; pass their function as p_fun")
        noises = [
            part(0, np.zeros(ours.nu)).linearised(self.prior.mean).root
            for part in (ours.transition, ours.sensor)
        ]
        w, v = (Prior.from_root(np.zeros(len(root)), root).weight_root for root in noises)
        factor = casadi.reshape(mhe._p_set[_ROOT], ours.nx, ours.nx).T
        mhe.settings.n_horizon = self.horizon
        mhe.set_objective(
            casadi.sumsqr(casadi.mtimes(w, theirs.w.cat)) + casadi.sumsqr(casadi.mtimes(v, theirs.v.cat)),
            casadi.sumsqr(factor @ (theirs.x.cat - mhe._p_set[_MEAN])),
        )
        template = mhe.get_p_template()

        def parameters(t: float) -> Any:
            values = template if p_fun is None else p_fun(t)
            values[_MEAN], values[_ROOT] = self._in_use
            return values

        self.use(self.prior)
        mhe.set_p_fun(parameters)
        self._noisy = casadi.jacobian(theirs._y_expression, theirs.v.cat).sparsity().row()
        self._mhe, self._Y = mhe, np.zeros((0, ours.ny))

    def use(self, belief: Prior) -> None:
        """Set what do-mpc's next solve assumes about its first node."""
        self._in_use = belief.mean, belief.weight_root.ravel()

    def make_step(self, y: Any) -> Array:
        """As do-mpc's. Its first node has no measurement, so it gets the posterior."""
        import casadi

        if (mhe := self._mhe) is None:
            raise ValueError("call attach(mhe) before mhe.setup()")
        y = np.array(y, float).reshape(-1, 1)
        if len(y) != mhe.model.n_y or not np.isfinite(y).all():
            raise ValueError(
                f"y must be {mhe.model.n_y} finite numbers, since do-mpc has no missing data; got {y.T}"
            )
        Y = np.vstack([self._Y, y[self._noisy].T])[-1 - self.horizon :]
        if len(Y) > self.horizon:
            self.use(self.posterior(Y[0]))
        estimate: Array = mhe.make_step(y)
        self._Y = Y
        if len(Y) > self.horizon:
            solved = mhe.opt_x_num_unscaled
            X, U, W = (
                casadi.horzcat(*nodes).full().T for nodes in (solved["_x", :, -1], solved["_u"], solved["_w"])
            )
            self.update(X, Y, U, W=W)
        return estimate
