"""Run a kernel as Python, with the arithmetic that it has when compiled.

Kernels count on 1/0, √-1 and overflow to give inf or NaN, where Python raises. They add truth values, and subtract
from unsigned indices, which NumPy's scalars get wrong. So the source is rewritten to compute in float64 and int64:

    a / math.sqrt(b)    becomes    _operand(a) / _operand(_callee(math.sqrt)(b))

The lines keep their numbers and the module its globals, for debuggers and for measuring coverage.
"""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor)
_UNSIGNED = (np.uint8, np.uint16, np.uint32, np.uint64)
_INTEGERS = frozenset({bool, np.bool_, int, np.int8, np.int16, np.int32, *_UNSIGNED})


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A stand-in for numba's dispatcher. As there, `py_func` is the function as it was written."""
    rewritten = _rewritten(function)

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return _as_python(rewritten(*arguments, **keywords))

    vars(run)["py_func"] = function
    return run


def _as_python(result: Any) -> Any:
    """Compiled code returns Python's numbers, not NumPy's."""
    if isinstance(result, np.generic):
        return result.item()
    if isinstance(result, tuple):
        rebuild = getattr(result, "_make", tuple)
        return rebuild(map(_as_python, result))
    return result


def _operand(value: Any) -> Any:
    if type(value) is float:
        return np.float64(value)
    if type(value) in _INTEGERS:
        return np.int64(value)
    return value


def _bits(value: Any) -> Any:
    """An operand of &, | or ^, which leave truth values as they are."""
    return np.int64(value) if type(value) in _UNSIGNED else value


def _callee(function: Any) -> Any:
    return _NEVER_RAISING.get(function, function)


def _to_integer(rounding: Callable[[Any], int]) -> Callable[[Any], int]:
    """The processor turns inf and NaN into some integer, where Python raises."""
    return lambda value: rounding(value) if math.isfinite(value) else np.iinfo(np.int64).min


_NEVER_RAISING: dict[Any, Any] = {
    math.acos: np.arccos,
    math.acosh: np.arccosh,
    math.asin: np.arcsin,
    math.atanh: np.arctanh,
    math.cos: np.cos,
    math.cosh: np.cosh,
    math.exp: np.exp,
    math.exp2: np.exp2,
    math.expm1: np.expm1,
    math.hypot: np.hypot,
    math.ldexp: np.ldexp,
    math.log: np.log,
    math.log10: np.log10,
    math.log1p: np.log1p,
    math.log2: np.log2,
    math.pow: np.float_power,
    math.sin: np.sin,
    math.sinh: np.sinh,
    math.sqrt: np.sqrt,
    math.tan: np.tan,
    math.ceil: _to_integer(math.ceil),
    math.floor: _to_integer(math.floor),
    math.trunc: _to_integer(math.trunc),
    int: _to_integer(int),
}


class _Arithmetic(ast.NodeTransformer):
    """Passes each operand through `_operand` or `_bits`, and each function that is called through `_callee`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        node.left = _through(_conversion(node.op), node.left)
        node.right = _through(_conversion(node.op), node.right)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> list[ast.AST]:
        self.generic_visit(node)
        node.value = _through(_conversion(node.op), node.value)
        if not isinstance(node.target, ast.Name):
            return [node]
        variable = ast.copy_location(ast.Name(node.target.id, ast.Load()), node)
        converted = ast.Assign([node.target], _through(_conversion(node.op), variable))
        return [ast.copy_location(converted, node), node]

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = _through(_operand, node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        node.func = _through(_callee, node.func)
        return node


def _conversion(operator: ast.operator) -> Callable[[Any], Any]:
    return _bits if isinstance(operator, _BITWISE) else _operand


def _through(helper: Callable[[Any], Any], node: ast.expr) -> ast.expr:
    call = ast.Call(ast.Name(helper.__name__, ast.Load()), [node], [])
    return ast.copy_location(call, node)


def _rewritten(function: Callable[..., Any]) -> Callable[..., Any]:
    """Defined inside a function that binds the helpers, so that they stay out of the kernel's module."""
    definition = _definition(function)
    _Arithmetic().visit(definition)
    bound = {helper.__name__: helper for helper in (_operand, _bits, _callee)}
    bound |= inspect.getclosurevars(function).nonlocals
    module = ast.parse(f"def bind({', '.join(bound)}): return {definition.name}")
    (bind,) = module.body
    assert isinstance(bind, ast.FunctionDef)
    bind.body.insert(0, definition)
    code = compile(ast.fix_missing_locations(module), function.__code__.co_filename, "exec")
    defined: dict[str, Callable[..., Callable[..., Any]]] = {}
    exec(code, function.__globals__, defined)
    return defined["bind"](**bound)


def _definition(function: Callable[..., Any]) -> ast.FunctionDef:
    """The function's syntax tree without its decorators and annotations, at its place in the file."""
    lines, first_line = inspect.getsourcelines(function)
    (definition,) = ast.parse(textwrap.dedent("".join(lines))).body
    assert isinstance(definition, ast.FunctionDef)
    definition.decorator_list = []
    definition.returns = None
    for argument in definition.args.args:
        argument.annotation = None
    return ast.increment_lineno(definition, first_line - 1)
