"""numba's type inference, with a memory for the operators.

It tries dozens of candidates for each `a[i]` or `a + b`, and again in every round over a kernel. The answer depends
on the operands' types alone.
"""

import operator
from typing import Any

from numba.core import compiler_machinery, typed_passes

_BUILT_IN = (len, range, abs)
_SIGNATURES: dict[tuple[Any, ...], Any] = {}


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class RememberingInference(typed_passes.NopythonTypeInference):  # type: ignore[misc]
    _name = __name__

    def run_pass(self, state: Any) -> Any:
        context = state.typingctx
        state.typingctx = _Remembering(context)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


class _Remembering:
    """Stands in for numba's typing context."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not _is_operator(function):
            return self._context.resolve_function_type(function, arguments, keywords)
        call = function, *arguments
        if _SIGNATURES.get(call) is None:
            _SIGNATURES[call] = self._context.resolve_function_type(function, arguments, keywords)
        return _SIGNATURES[call]


def _is_operator(function: Any) -> bool:
    """numba names those of its own by strings. Other functions may be compiled for each kind of kernel."""
    function = getattr(function, "typing_key", function)
    is_pythons = getattr(function, "__module__", None) == operator.add.__module__
    return is_pythons or isinstance(function, str) or function in _BUILT_IN
