"""What a model's function is called with."""

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.symbolic.backend import Expression, ca
from arrival_mhe.symbolic.tracing.symbols import Rule, Value, adopted, has_symbols, objects


class Named(tuple[Value, ...]):
    """The parameters: p[0], p["k"] and p.k are the same. In arithmetic they are an array."""

    _names: Sequence[str] = ()

    def __getitem__(self, key: Any) -> Value:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"there is no parameter {key!r}; the model has {list(self._names)}")
            return super().__getitem__(self._names.index(key))
        if isinstance(key, slice):
            return named(super().__getitem__(key), self._names[key])
        return (
            _as_array(self)[key] if isinstance(key, list | tuple | np.ndarray) else super().__getitem__(key)
        )

    def __getattribute__(self, name: str) -> Any:
        """A parameter's name comes before a tuple's methods, such as `count`."""
        if name != "_names" and name in self._names:
            return self[name]
        return super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "size", "T", "reshape", "sum", "dot", "copy"):
            return getattr(_as_array(self), name)
        raise AttributeError(f"there is no parameter {name!r}; the model has {list(self._names)}")

    def __neg__(self) -> Value:
        return -_as_array(self)


def named(values: Sequence[Value], names: Sequence[str]) -> Named:
    parameters = Named(values)
    parameters._names = names
    return parameters


def _as_array(parameters: Named) -> Value:
    values = list(parameters)
    return adopted(objects(values)) if has_symbols(values) else np.array(values)


def _arithmetic(operation: Rule, reflected: bool) -> Rule:
    def operate(parameters: Named, other: Value) -> Value:
        joins = operation is operator.add and type(other) is tuple
        own = tuple(parameters) if joins else _as_array(parameters)
        return operation(other, own) if reflected else operation(own, other)

    return operate


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(Named, f"__{_name}__", _arithmetic(getattr(operator, _name), reflected=False))
    setattr(Named, f"__r{_name}__", _arithmetic(getattr(operator, _name), reflected=True))


class Form(NamedTuple):
    """How a column of CasADi's, of symbols or numbers, is handed to the function."""

    vector: Callable[[Expression], Value]
    scalar: Callable[[Expression], Value]
    constant: Callable[[Value], Value] = copy.copy  # for a parameter that is not estimated


class Arguments(NamedTuple):
    """A function's arguments by name, in its order. Each is a column of CasADi's symbols, but for p.

    p maps each parameter's name to its value, or to a symbol if it is estimated.
    """

    by_name: Mapping[str, Value]

    def symbols(self) -> dict[str, Expression]:
        """The columns that vary. That of p has the estimated parameters."""
        estimated = [value for value in self.by_name["p"].values() if isinstance(value, ca.SX)]
        return {**self.by_name, "p": ca.vertcat(ca.SX(0, 1), *estimated)}

    def handed(self, columns: Mapping[str, Value], form: Form) -> list[Value]:
        """With these columns for the symbols. All are copies, which the function may overwrite."""
        estimated = (form.scalar(columns["p"][i]) for i in range(columns["p"].shape[0]))
        given = self.by_name["p"]
        values = [
            next(estimated) if isinstance(value, ca.SX) else form.constant(value) for value in given.values()
        ]
        return [named(values, list(given)) if name == "p" else form.vector(columns[name]) for name in columns]


def entries(result: Value) -> list[Value]:
    """The scalars of whatever a function returns."""
    if isinstance(result, np.ndarray):
        return entries(list(result.flat))
    if isinstance(result, list | tuple):
        return [entry for part in result for entry in entries(part)]
    if isinstance(result, ca.SX | ca.DM):
        return list(ca.vertsplit(ca.densify(ca.vec(result)))) if result.numel() else []
    if result is None:
        raise TypeError("it returns None, not a list")
    return [result]
