"""Compare a trace with the function itself on floats."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.symbolic.backend import Expression, Function, ca
from arrival_mhe.symbolic.graph import calls_of
from arrival_mhe.symbolic.tracing.arguments import Arguments, Form, entries
from arrival_mhe.symbolic.tracing.symbols import ONE_AT_A_TIME, Rule

Vector: TypeAlias = NDArray[np.float64]
Point: TypeAlias = Mapping[str, Vector]  # a value for each of `Arguments.symbols()`

FLOATS = Form(vector=np.array, scalar=np.float64)
CASADI_FLOATS = Form(vector=ca.DM, scalar=ca.DM)

_SCALES = (1.0, 300.0, 0.03, 10.0, 1e4, 1e-4, 3.0, 0.3, 60.0, 1e7, 1e-8)  # the likeliest first
_MOST_LANDMARKS = 16
_RELATIVE = 1e-9  # a smaller difference needs no explanation
_ROUNDING = 1e-14  # of one operation, generously
_TRIALS = 12  # of rounding errors. A jump is missed by all of them once in 2¹² times
_SAFETY = 30.0  # on their effect, since NumPy's algorithm may be less accurate than the trace's
_FLOOR = (1e-12, 1e-6)  # the least and most that is allowed for cancelled terms, in an output's typical size


class Difference(NamedTuple):
    output: int
    point: Point
    on_floats: float
    traced: float

    def __str__(self) -> str:
        shown = {
            name: np.array2string(v, precision=6, threshold=8) for name, v in self.point.items() if len(v)
        }
        where = ", ".join(f"{name} = {text}" for name, text in shown.items())
        return f"is {self.on_floats:.12g} on floats but {self.traced:.12g} when traced, at {where}"


@contextmanager
def quietly() -> Iterator[None]:
    """Probes leave the model's domain, and CasADi remarks on every NumPy function."""
    with ONE_AT_A_TIME, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def probe_points(sizes: Mapping[str, int], guesses: Vector, landmarks: Sequence[float]) -> list[Point]:
    """Fixed points of both signs and many scales, and either side of the numbers in the function's code."""
    rng, total = np.random.default_rng(0), sum(sizes.values())
    rows = []
    for scale in _SCALES:
        positive = scale * rng.uniform(0.3, 1.0, total)
        rows += [positive, scale * rng.uniform(-1.0, 1.0, total), -positive[::-1]]
        rows.append(rng.choice([-1.0, 1.0, 1.0], total) * 10.0 ** rng.uniform(-2.0, 3.0, total))
    for landmark in rng.permutation(landmarks)[:_MOST_LANDMARKS]:
        offsets = rng.uniform(1e-4, 1e-3, total)
        rows += [landmark * (1.0 + offsets), landmark * (1.0 - offsets)]
    points = [dict(zip(sizes, np.split(row, np.cumsum([*sizes.values()])[:-1]), strict=True)) for row in rows]
    for point in points[::3]:  # far from their guesses, parameters often overflow the function
        point["p"] = guesses * rng.uniform(0.8, 1.2, len(guesses))
    return list(points)


def points_around(start: Point) -> list[Point]:
    """The start itself, and two neighbours with inputs and noises that are not zero."""
    rng = np.random.default_rng(0)

    def moved(values: Vector, sign: float) -> Vector:
        steps = sign * rng.uniform(0.3, 1.0, len(values))
        return values + steps * np.where(values == 0, 1.0, 0.01 * values)

    return [start, *({name: moved(values, sign) for name, values in start.items()} for sign in (1.0, -1.0))]


class Comparison:
    """A function and the expression that was traced from it."""

    def __init__(
        self, function: Rule, arguments: Arguments, expression: Expression, landmarks: Sequence[float]
    ) -> None:
        self._function = function
        self._arguments = arguments
        self._largest = max(map(abs, landmarks), default=1.0)
        self.graph = ca.Function("trace", [ca.vertcat(*arguments.symbols().values())], [expression])

    def on_floats(self, point: Point, form: Form) -> Vector:
        with quietly():
            result = entries(self._function(*self._arguments.handed(point, form)))
            return np.array([np.nan if np.iscomplexobj(entry) else float(entry) for entry in result])

    def traced(self, point: Point) -> Vector:
        return np.ravel(self.graph(np.concatenate([*point.values()])).full())

    def difference(self, point: Point, values: Vector, typical: Vector) -> Difference | None:
        """The first output that is finite on floats, and further from the trace than rounding explains."""
        traced = self.traced(point)
        if len(values) != len(traced):
            return Difference(min(len(values), len(traced) - 1), point, np.nan, traced[-1])
        # CasADi cancels (x + c) - c, which on floats leaves the rounding of c.
        largest = max(self._largest, np.abs(np.concatenate([*point.values()])).max())
        floor = np.clip(_ROUNDING * largest, *np.outer(_FLOOR, typical)) + np.finfo(float).smallest_normal
        with quietly():
            errors = np.abs(values - traced)
            differs = np.isfinite(values) & ~(errors <= _RELATIVE * np.abs(values) + floor)
            if differs.any():
                differs &= ~self._is_rounding(point, traced, errors)
        if not differs.any():
            return None
        output = int(differs.argmax())
        return Difference(output, point, values[output], traced[output])

    def _is_rounding(self, point: Point, traced: Vector, errors: Vector) -> NDArray[np.bool_]:
        """Rounding moves an output far after cancellation, in an ill-conditioned solve, and at a jump."""
        noise = np.random.default_rng(0).uniform(
            -_ROUNDING, _ROUNDING, (self.graph.n_instructions(), _TRIALS)
        )
        trials = self._rounded(np.concatenate([*point.values()]), noise).full()
        at_domain_edge = (np.isfinite(trials) != np.isfinite(traced)[:, None]).any(axis=1)
        spread = np.abs(trials - traced[:, None]).max(axis=1)
        return np.asarray(at_domain_edge | (errors <= _SAFETY * spread))

    @cached_property
    def _rounded(self) -> Function:
        """The trace, with a relative error for each of its operations as a second argument."""
        graph = self.graph
        inputs, errors = ca.SX.sym("input", graph.numel_in(0)), ca.SX.sym("error", graph.n_instructions())
        registers: dict[int, Expression] = {}
        outputs = ca.SX.zeros(graph.numel_out(0))
        calls = calls_of(graph)
        for k, factor in enumerate(ca.vertsplit(1.0 + errors)):
            operation, sources = graph.instruction_id(k), graph.instruction_input(k)
            target = graph.instruction_output(k)[-1]
            if operation == ca.OP_OUTPUT:
                outputs[target] = registers[sources[0]]
            elif operation == ca.OP_CONST:
                registers[target] = ca.SX(graph.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                registers[target] = inputs[sources[1]] * factor
            elif k in calls:
                registers[target] = calls[k](registers[sources[0]])
            elif operation == ca.OP_FLOOR:  # it is exact, and may be a position in a table
                registers[target] = ca.floor(registers[sources[0]])
            else:
                apply = ca.SX.unary if len(sources) == 1 else ca.SX.binary
                registers[target] = apply(operation, *(registers[source] for source in sources)) * factor
        return ca.Function("rounded", [inputs, errors], [outputs])
