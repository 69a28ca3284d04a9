"""Give a symbol the operators and methods of a NumPy scalar."""

import numbers

import numpy as np

from arrival_mhe.symbolic.tracing.symbols import (
    UFUNCS,
    Rule,
    Symbol,
    SymbolArray,
    Value,
    adopted,
    call_ufunc,
    lifted,
    objects,
)


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Rule:
    def operate(*operands: Value) -> Value:
        operands = tuple(map(lifted, operands[::-1] if reflected else operands))
        if all(isinstance(value, Symbol | float | int) for value in operands) and ufunc.__name__ in UFUNCS:
            return UFUNCS[ufunc.__name__](*operands)  # several times as quick as through arrays
        if any(value is None or isinstance(value, str) for value in operands):
            return NotImplemented
        return call_ufunc(ufunc, "__call__", operands, {})

    return operate


def _array_method(name: str) -> Rule:
    def method(self: Symbol, *args: Value, **options: Value) -> Value:
        return adopted(getattr(objects(self).view(SymbolArray), name)(*args, **options))

    return method


def _equip_symbol() -> None:
    numbers.Real.register(Symbol)  # for np.isscalar
    arithmetic: dict[str, np.ufunc] = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "pow": np.power,
    }
    arithmetic |= {"mod": np.remainder, "floordiv": np.floor_divide}
    arithmetic |= {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor}
    others: dict[str, np.ufunc] = {
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
    }
    others |= {"eq": np.equal, "ne": np.not_equal}
    others |= {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
    for name, ufunc in (arithmetic | others).items():
        setattr(Symbol, f"__{name}__", _operator(ufunc))
    for name, ufunc in arithmetic.items():
        setattr(Symbol, f"__r{name}__", _operator(ufunc, reflected=True))
    for ufunc in vars(np).values():  # on a plain array of objects, np.exp calls each entry's exp()
        if isinstance(ufunc, np.ufunc):
            setattr(Symbol, ufunc.__name__, _operator(ufunc))
    reductions = ("sum", "prod", "mean", "max", "min", "any", "all")
    for name in (
        *reductions,
        "clip",
        "round",
        "astype",
        "copy",
        "item",
        "reshape",
        "ravel",
        "flatten",
        "squeeze",
    ):
        setattr(Symbol, name, _array_method(name))


_equip_symbol()
