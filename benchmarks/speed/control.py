"""Closed loops on the reactor of Fang and Armaou (2018)."""

from collections.abc import Callable, Iterator, Sequence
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
from arrival_mhe.symbolic.backend import Expression, Function, ca
from arrival_mhe.window.ipopt.collocation import interval_function
from arrival_mhe.window.ipopt.stagings import quiet_options

X_OP = np.array(CARLEMAN_POINT["x_op"])  # concentration and temperature
(U_OP,) = CARLEMAN_POINT["u_op"]
SETPOINT = X_OP[1]
WINDOW = 3  # the estimator's horizon
HORIZON = 8  # the controller's
MOVES = 4
INPUT_WEIGHT = 1e-5
U_BOUNDS = (270.0, 350.0)
_W_LIMIT = 10.0  # on the disturbance of the flow, either way
_SENSOR_ERROR = 0.02  # kelvin at most
_DT = 0.05  # minutes
_NX = len(X_OP)
_POINTS = 3  # of the collocation, in an interval
_PER_INTERVAL = _POINTS * _NX  # unknowns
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
            setpoint=SETPOINT,
            input_weight=INPUT_WEIGHT,
            move_horizon=MOVES,
            u_bounds=U_BOUNDS,
            u0=U_OP,
            **search,
        ),
    )


def _stage_cost(temperature: Expression, u: Expression) -> Expression:
    return (temperature - SETPOINT) ** 2 + INPUT_WEIGHT * (u - U_OP) ** 2


def _ipopt(unknowns: Expression, given: Expression, cost: Expression, residuals: Expression) -> Function:
    problem = {"x": unknowns, "p": given, "f": cost, "g": residuals}
    return ca.nlpsol("pair", "ipopt", problem, quiet_options(mu_init=1e-4))


def _solved(solver: Function, guess: Array, given: Array, lower: Array, upper: Array) -> Array:
    result = solver(x0=guess, p=given, lbx=lower, ubx=upper, lbg=0, ubg=0)
    return np.ravel(result["x"].full())


class IpoptPair:
    """The standard nonlinear MHE and MPC by direct collocation, each warm-started from its last solution."""

    def __init__(self, plant: Plant) -> None:
        model: Any = plant.model
        self._model = model
        self._interval = interval_function(model, 1)
        self._prior_weight = 1.0 / plant.options["P0"]
        self._estimators = [self._estimator(samples) for samples in range(1, WINDOW + 2)]
        self._controller = self._new_controller()
        self._prior = X_OP
        self._window = X_OP  # the first state, and then the states at all collocation points
        self._plan = np.append(np.full(MOVES, U_OP), np.tile(X_OP, _POINTS * HORIZON))
        self._Y: list[float] = []
        self._U: list[float] = []

    def step(self, y: Array) -> Array:
        if len(self._Y) > WINDOW:
            self._slide()
        self._Y.append(y[0])
        self._estimate()
        self._control()
        self._U.append(self._plan[0])
        return self._plan[:1]

    def _slide(self) -> None:
        """An interval's last collocation point is the state of the next sample."""
        self._window = self._window[_PER_INTERVAL:]
        self._prior = self._window[:_NX]
        del self._Y[0], self._U[0]

    def _estimate(self) -> None:
        intervals = len(self._U)
        newest = np.tile(self._window[-_NX:], _POINTS if intervals else 0)
        guess = np.concatenate([np.zeros(intervals), self._window, newest])
        limits = np.append([_W_LIMIT] * intervals, [np.inf] * (len(guess) - intervals))
        given = np.concatenate([self._prior, self._Y, self._U])
        self._window = _solved(self._estimators[intervals], guess, given, -limits, limits)[intervals:]

    def _control(self) -> None:
        lowest, highest = U_BOUNDS
        free = np.full(_PER_INTERVAL * HORIZON, np.inf)
        lower = np.append([lowest] * MOVES, -free)
        upper = np.append([highest] * MOVES, free)
        self._plan = _solved(self._controller, self._plan, self._window[-_NX:], lower, upper)

    def _trajectory(
        self, x: Expression, noises: Sequence[Expression], inputs: Sequence[Expression]
    ) -> tuple[list[Expression], Expression, Expression]:
        """The temperature at each sample, and the collocation's unknowns and residuals."""
        states = [x]
        stages = [ca.SX.sym("stages", _PER_INTERVAL) for _ in inputs]
        residuals = [ca.SX(0, 1)]
        for w, u, values in zip(noises, inputs, stages, strict=True):
            following, residual = self._interval(states[-1], w, u, self._model.dt, values)
            states.append(following)
            residuals.append(residual)
        return [state[1] for state in states], ca.vertcat(*stages), ca.vertcat(*residuals)

    def _estimator(self, samples: int) -> Function:
        x = ca.SX.sym("x", _NX)
        prior = ca.SX.sym("p", _NX)
        y = ca.SX.sym("y", samples)
        w = ca.SX.sym("w", samples - 1)
        u = ca.SX.sym("u", samples - 1)
        temperatures, stages, residuals = self._trajectory(x, w.elements(), u.elements())
        cost = self._prior_weight * ca.sumsqr(x - prior) + ca.sumsqr(w / self._model.Q_root.item())
        cost += ca.sumsqr((y - ca.vertcat(*temperatures)) / self._model.R_root.item())
        return _ipopt(ca.vertcat(w, x, stages), ca.vertcat(prior, y, u), cost, residuals)

    def _new_controller(self) -> Function:
        x = ca.SX.sym("x", _NX)
        moves = ca.SX.sym("u", MOVES)
        inputs = [moves[min(k, MOVES - 1)] for k in range(HORIZON)]
        temperatures, stages, residuals = self._trajectory(x, [0.0] * HORIZON, inputs)
        cost = sum(map(_stage_cost, temperatures[1:], inputs))
        return _ipopt(ca.vertcat(moves, stages), x, cost, residuals)


class Loop:
    """A pair around the true plant. The seed fixes the noise."""

    def __init__(self, plant: Plant, pair: OutputFeedback | IpoptPair, seed: int) -> None:
        self._plant = plant
        self._pair = pair
        self._rng = np.random.default_rng(seed)
        self._x = np.array([plant.start])
        self.cost = 0.0

    def runner(self) -> Runner:
        return Runner(step=self.step, estimate=self.apply, before=self.measure)

    def measure(self, k: int) -> None:
        if isinstance(self._pair, OutputFeedback) and self._pair.estimator.advanced_step:
            self._pair.prepare()
        self._y = self._x[:, 1] + self._rng.uniform(-_SENSOR_ERROR, _SENSOR_ERROR)

    def step(self, k: int) -> Array:
        if isinstance(self._pair, OutputFeedback):
            return self._pair.step(self._y).u
        return self._pair.step(self._y)

    def apply(self, u: Array) -> Array:
        self._x = self._plant.next_states(self._x, 0, u, self._rng)
        self.cost += _stage_cost(self._x[0, 1], u[0]) * _DT
        return u


class _InTurn:
    """Several loops as one long one."""

    def __init__(self, loops: list[Loop], samples: int) -> None:
        self._loops = loops
        self._samples = samples  # of each
        self._current = loops[0]

    def runner(self) -> Runner:
        return Runner(lambda k: self._current.step(k), lambda u: self._current.apply(u), self._measure)

    def _measure(self, k: int) -> None:
        self._current = self._loops[k // self._samples]
        self._current.measure(k)


def carleman(effort: float) -> Iterator[Race]:
    """Runs of 2.5 minutes from an upset, each with new pairs and its own seed."""
    plant = carleman_cstr()
    count = max(round(10 * effort), 1)
    makers: dict[str, Callable[[], OutputFeedback | IpoptPair]] = {
        "Carleman pair": lambda: our_pair(plant, lifted=True),
        "Carleman pair, one iteration": lambda: our_pair(plant, lifted=True, iterations=1),
        "advanced-step Carleman pair": lambda: our_pair(plant, lifted=True, advanced=True),
        "SQP pair": lambda: our_pair(plant, lifted=False),
        "SQP pair, one iteration": lambda: our_pair(plant, lifted=False, iterations=1),
        "IPOPT pair": lambda: IpoptPair(plant),
    }
    loops = {name: [Loop(plant, make(), seed) for seed in range(count)] for name, make in makers.items()}
    runners = {name: _InTurn(runs, plant.samples).runner() for name, runs in loops.items()}
    title = "carleman-cstr, from measurement to input"
    result = race(title, runners, range(count * plant.samples), warm_up=5, agree=np.inf)
    costs = ", ".join(f"{name} {np.mean([loop.cost for loop in runs]):.5f}" for name, runs in loops.items())
    yield result._replace(note=f"closed-loop cost: {costs}")
