"""Closed loops on the reactor of Fang and Armaou (2018)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant
from arrival_mhe.benchmarks.plants.nonlinear import CARLEMAN_POINT, carleman_cstr
from arrival_mhe.benchmarks.speed.timing import Race, Runner, race
from arrival_mhe.control.feedback import OutputFeedback
from arrival_mhe.control.mpc import MPC
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.carleman import CarlemanModel
from arrival_mhe.symbolic.backend import ca
from arrival_mhe.window.collocation import interval_function
from arrival_mhe.window.ipopt import quiet_options

X_OP, (U_OP,) = np.array(CARLEMAN_POINT["x_op"]), CARLEMAN_POINT["u_op"]
WINDOW, HORIZON, MOVES, INPUT_WEIGHT, U_BOUNDS = 3, 8, 4, 1e-5, (270.0, 350.0)
_TOLERANCE = 0.03  # of a standard deviation, or of a kelvin


def our_pair(plant: Plant, lifted: bool, advanced: bool = False, iterations: int = 100) -> OutputFeedback:
    model: Any = plant.model
    model = CarlemanModel(model, 2, X_OP, U_OP) if lifted else model
    search: dict[str, Any] = {"tolerance": _TOLERANCE, "max_iterations": iterations}
    return OutputFeedback(
        MHE(model, WINDOW, arrival="fixed", advanced_step=advanced, **search, **plant.options),
        MPC(
            model,
            HORIZON,
            setpoint=X_OP[1],
            input_weight=INPUT_WEIGHT,
            move_horizon=MOVES,
            u_bounds=U_BOUNDS,
            u0=U_OP,
            **search,
        ),
    )


class IpoptPair:
    """The standard nonlinear MHE and MPC by direct collocation, each warm-started from its last solution."""

    def __init__(self, plant: Plant) -> None:
        model: Any = plant.model
        self._model = model
        self._interval, self._weight = interval_function(model, 1), 1.0 / plant.options["P0"]
        self._estimators = [self._estimator(T) for T in range(1, WINDOW + 2)]
        x, u = ca.SX.sym("x", 2), ca.SX.sym("u", MOVES)
        inputs = [u[min(k, MOVES - 1)] for k in range(HORIZON)]
        states, unknowns, residuals = self._trajectory(x, [0.0] * HORIZON, inputs)
        cost = sum(
            (s[1] - X_OP[1]) ** 2 + INPUT_WEIGHT * (v - U_OP) ** 2
            for s, v in zip(states[1:], inputs, strict=True)
        )
        self._controller = self._solver({"x": ca.vertcat(u, unknowns), "p": x, "f": cost, "g": residuals})
        self._plan = np.append(np.full(MOVES, U_OP), np.tile(X_OP, 3 * HORIZON))
        self._prior, self._window = X_OP, X_OP
        self._Y: list[float] = []
        self._U: list[float] = []

    @staticmethod
    def _solver(problem: dict[str, Any]) -> Any:
        return ca.nlpsol("pair", "ipopt", problem, quiet_options(mu_init=1e-4))

    def _trajectory(self, x: Any, noises: Any, inputs: Any) -> tuple[list[Any], Any, Any]:
        states, stages, residuals = [x], [ca.SX.sym("stages", 6) for _ in inputs], [ca.SX(0, 1)]
        for w, u, values in zip(noises, inputs, stages, strict=True):
            following, residual = self._interval(states[-1], w, u, self._model.dt, values)
            states.append(following)
            residuals.append(residual)
        return states, ca.vertcat(*stages), ca.vertcat(*residuals)

    def _estimator(self, T: int) -> Any:
        x, prior, y, w, u = map(ca.SX.sym, "xpywu", (2, 2, T, T - 1, T - 1))
        states, unknowns, residuals = self._trajectory(x, w.elements(), u.elements())
        cost = self._weight * ca.sumsqr(x - prior) + ca.sumsqr(w / self._model.Q_root.item())
        cost += ca.sumsqr((y - ca.vertcat(*(state[1] for state in states))) / self._model.R_root.item())
        return self._solver(
            {"x": ca.vertcat(w, x, unknowns), "p": ca.vertcat(prior, y, u), "f": cost, "g": residuals}
        )

    def step(self, y: Array) -> Any:
        if len(self._Y) > WINDOW:
            self._prior = self._window[6:8]
            self._Y, self._U, self._window = self._Y[1:], self._U[1:], self._window[6:]
        self._Y.append(y[0])
        n = len(self._U)
        guess = np.concatenate([np.zeros(n), self._window, np.tile(self._window[-2:], 3 * bool(n))])
        upper = np.append([10.0] * n, [np.inf] * (len(guess) - n))
        given = np.concatenate([self._prior, self._Y, self._U])
        self._window = self._estimators[n](x0=guess, p=given, lbx=-upper, ubx=upper, lbg=0, ubg=0)[
            "x"
        ].full()[n:, 0]
        lower, upper = (
            np.append([u] * MOVES, [x] * 6 * HORIZON)
            for u, x in zip(U_BOUNDS, (-np.inf, np.inf), strict=True)
        )
        self._plan = self._controller(x0=self._plan, p=self._window[-2:], lbx=lower, ubx=upper, lbg=0, ubg=0)[
            "x"
        ].full()[:, 0]
        self._U.append(self._plan[0])
        return self._plan[:1]


class Loop:
    """A pair around the true plant. The seed fixes the noise."""

    def __init__(self, plant: Plant, pair: Any, seed: int) -> None:
        self._plant, self._pair, self._rng, self.cost = plant, pair, np.random.default_rng(seed), 0.0
        self._x = np.array([plant.start])

    def runner(self) -> Runner:
        return Runner(lambda k: self._pair.step(self._y), self._apply, self._measure)

    def _measure(self, k: int) -> None:
        if isinstance(self._pair, OutputFeedback) and self._pair.estimator.advanced_step:
            self._pair.prepare()
        self._y = self._x[:, 1] + self._rng.uniform(-0.02, 0.02)

    def _apply(self, result: Any) -> Any:
        u = getattr(result, "u", result)
        self._x = self._plant.next_states(self._x, 0, u, self._rng)
        self.cost += ((self._x[0, 1] - X_OP[1]) ** 2 + INPUT_WEIGHT * (u[0] - U_OP) ** 2) * 0.05
        return u


def carleman(effort: float) -> Iterator[Race]:
    """Runs of 2.5 minutes from an upset, each with new pairs and its own seed."""
    plant, count = carleman_cstr(), max(round(10 * effort), 1)
    makers: dict[str, Any] = {
        "Carleman pair": lambda: our_pair(plant, lifted=True),
        "Carleman pair, one iteration": lambda: our_pair(plant, lifted=True, iterations=1),
        "advanced-step Carleman pair": lambda: our_pair(plant, lifted=True, advanced=True),
        "SQP pair": lambda: our_pair(plant, lifted=False),
        "SQP pair, one iteration": lambda: our_pair(plant, lifted=False, iterations=1),
        "IPOPT pair": lambda: IpoptPair(plant),
    }
    loops = {name: [Loop(plant, make(), seed) for seed in range(count)] for name, make in makers.items()}
    runners = {
        name: _in_turn([loop.runner() for loop in runs], plant.samples) for name, runs in loops.items()
    }
    result = race(
        "carleman-cstr, from measurement to input", runners, range(count * plant.samples), 5, agree=np.inf
    )
    costs = ", ".join(f"{name} {np.mean([loop.cost for loop in runs]):.5f}" for name, runs in loops.items())
    yield result._replace(note=f"closed-loop cost: {costs}")


def _in_turn(runners: list[Any], samples: int) -> Runner:
    current = runners[:1]

    def before(k: int) -> None:
        current[0] = runners[k // samples]
        current[0].before(k)

    return Runner(lambda k: current[0].step(k), lambda result: current[0].estimate(result), before)
