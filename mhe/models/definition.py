"""From a user's functions to a model's equations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Values
from arrival_mhe.models.angles import GivenAngles
from arrival_mhe.models.parameters import Parameter
from arrival_mhe.symbolic.backend import Expression, Function, ca
from arrival_mhe.symbolic.tracing.arguments import Arguments
from arrival_mhe.symbolic.tracing.trace import Trace, Traces

UserFunction: TypeAlias = Callable[..., Values]
GivenNames: TypeAlias = Sequence[str] | None


@dataclass(frozen=True, kw_only=True)
class Definition:
    """The arguments that all models from functions take, as the user gave them."""

    functions: dict[str, UserFunction]  # f and h, and g for a DAE
    nx: int
    nu: int
    nw: int | None
    Q: Values
    Q_density: Values = None
    R: Values
    G: Values
    parameters: Values
    dt: float | None
    state_names: GivenNames
    input_names: GivenNames
    output_names: GivenNames
    angles: GivenAngles


class Equations(NamedTuple):
    """CasADi expressions in (x, w, u, z). x includes the further states, and w is the noise that f takes."""

    x: Expression
    w: Expression
    u: Expression
    z: Expression
    f: Expression
    g: Expression
    h: Expression

    @property
    def variables(self) -> Expression:
        return ca.vertcat(self.x, self.w, self.u, self.z)

    def as_function(self) -> Function:
        """From (x, w, u, z) to (f, g, h). Unlike loose expressions, it can be copied and pickled."""
        return ca.Function("model", [self.x, self.w, self.u, self.z], [self.f, self.g, self.h])


class Sizes(NamedTuple):
    """Of the arguments that the user's functions take."""

    x: int
    w: int
    u: int
    z: int


def named_parameters(parameters: Values) -> dict[str, Parameter | Values]:
    """Those without names are called p1, p2 and so on."""
    if labels.is_pandas(parameters) and all(isinstance(name, str) for name in parameters.index):
        parameters = dict(parameters)
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        values = parameters if np.iterable(parameters) else [parameters]
        parameters = {f"p{i + 1}": value for i, value in enumerate(values)}
    return {
        name: value if isinstance(value, Parameter) else checks.finite(value, f"the parameter {name}")[()]
        for name, value in parameters.items()
    }


def traced(
    functions: dict[str, UserFunction], sizes: Sizes, parameters: dict[str, Parameter | Values]
) -> tuple[Equations, Traces]:
    """Call each function on symbols. The parameters to estimate become further states."""
    x, w, u, z = map(ca.SX.sym, "xwuz", sizes)
    unknown = {name: ca.SX.sym(name) for name, value in parameters.items() if isinstance(value, Parameter)}
    guesses = np.array([parameters[name].value for name in unknown], float).ravel()

    algebraic = {"z": z} if sizes.z else {}
    noise = {"w": w} if sizes.w else {}
    arguments = {"x": x, **algebraic, "u": u, "p": parameters | unknown}
    result_sizes = {"f": sizes.x, "g": sizes.z, "h": None}
    traces = {}
    for name, function in functions.items():
        taken = Arguments(arguments | noise if name == "f" else arguments)
        traces[name] = Trace(function, name, taken, result_sizes[name], guesses)

    states = ca.vertcat(x, *unknown.values())
    g = traces["g"].expression if sizes.z else ca.SX(0, 1)
    equations = Equations(states, w, u, z, traces["f"].expression, g, traces["h"].expression)
    return equations, Traces(*traces.values())
