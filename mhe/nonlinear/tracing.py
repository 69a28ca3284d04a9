"""Run a user's plain Python function on CasADi's symbols."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from arrival_mhe.options import require

ca = require("casadi", "nonlinear")

_NOT_A_NUMBER = (
    "it turns a state into a plain number. Write np.exp for math.exp (and so on), and return a list "
    "instead of filling an array of floats"
)
_BRANCH = "it branches on a state. Write casadi.if_else(x > 0, a, b) for an `if`, and np.fmax or np.fmin for max or min"


class Named(tuple[Any, ...]):
    """The parameters: p[0], p["k"] and p.k are the same."""

    _names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._names:
            raise KeyError(f"there is no parameter {key!r}; the model has {list(self._names)}")
        return super().__getitem__(self._names.index(key) if isinstance(key, str) else key)

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise AttributeError(f"there is no parameter {name!r}; the model has {list(self._names)}")
        return self[name]


def named(values: Sequence[Any], names: Sequence[str]) -> Named:
    parameters = Named(values)
    parameters._names = names
    return parameters


def trace(function: Callable[..., Any], name: str, arguments: dict[str, Any], size: int | None) -> Any:
    """The function's result as a column of expressions.

    Vectors go in as NumPy arrays of symbols, or failing that as CasADi's own.
    """
    call = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {call}; got {function!r:.60}")
    errors = []
    for as_arrays in True, False:
        given = [_as_array(a) if as_arrays and isinstance(a, ca.SX) else a for a in arguments.values()]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # CasADi remarks on every NumPy function
                result = ca.vertcat(ca.SX(0, 1), *_entries(function(*given)))
            break
        except Exception as error:
            errors.append(error)
    else:
        raise ValueError(f"{call} cannot be traced: {_reason(errors[0], arguments)}") from errors[0]
    if not result.numel() or size not in (None, result.numel()):
        raise ValueError(f"{call} must return a list of {size or 'one or more'} values; got {result.numel()}")
    if _holds_nan(result):
        raise ValueError(f"{call} cannot be traced: {_NOT_A_NUMBER}")
    return ca.densify(result)


def _as_array(symbols: Any) -> Any:
    array = np.empty(symbols.numel(), object)
    for i in range(len(array)):
        array[i] = symbols[i]
    return array


def _entries(result: Any) -> list[Any]:
    if isinstance(result, list | tuple | np.ndarray):
        return [
            entry
            for part in (result.ravel() if isinstance(result, np.ndarray) else result)
            for entry in _entries(part)
        ]
    if result is None:
        raise TypeError("it returns None, not a list")
    return [ca.vec(result) if isinstance(result, ca.SX | ca.DM) else float(result)]


def _reason(error: Exception, arguments: dict[str, Any]) -> str:
    if "truth value" in str(error):
        return _BRANCH
    if "NaN" in str(error) or "array element with a sequence" in str(error):
        return _NOT_A_NUMBER
    sizes = ", ".join(
        f"{name} has {len(a) if isinstance(a, tuple) else a.numel()}" for name, a in arguments.items()
    )
    return f"{type(error).__name__}: {error!s:.200}. Of entries, {sizes}; use arithmetic and NumPy's functions on them"


def _holds_nan(expression: Any) -> bool:
    """float() of a symbol is NaN, so that is what `math` leaves behind."""
    graph = ca.Function("graph", ca.symvar(expression), [expression])
    constants = (k for k in range(graph.n_instructions()) if graph.instruction_id(k) == ca.OP_CONST)
    return any(math.isnan(graph.instruction_constant(k)) for k in constants)
