"""The Python objects that a kernel's wrapper needs, made once.

numba makes them anew at every call: to return one array, it unpickles the array's class and its dtype.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, pythonapi


class KeepingAPI(pythonapi.PythonAPI):  # type: ignore[misc]
    """numba's emitter of calls to Python's C interface."""

    def unserialize(self, pickled: Any) -> Any:
        unpickle = super().unserialize
        if not isinstance(pickled, ir.GlobalVariable):  # an exception, which is known only when it is raised
            return unpickle(pickled)
        value = self._kept(pickled.name, lambda: unpickle(pickled))
        self.incref(value)
        return value

    def object_getattr_string(self, owner: Any, name: str) -> Any:
        return self.object_getattr(owner, self._kept(name, lambda: self._interned(name)))

    def _interned(self, text: str) -> Any:
        intern = self._get_function(ir.FunctionType(self.pyobj, [self.cstring]), "PyUnicode_InternFromString")
        return self.builder.call(intern, [self.context.insert_const_string(self.module, text)])

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """The object in a variable of the module, which the first call fills."""
        variable = self.module.globals.get(f"kept.{name}")
        if variable is None:
            variable = cgutils.add_global_variable(self.module, self.pyobj, f"kept.{name}")
            variable.linkage = "internal"
            variable.initializer = self.get_null_object()
        with cgutils.if_unlikely(self.builder, cgutils.is_null(self.builder, self.builder.load(variable))):
            self.builder.store(make(), variable)
        return self.builder.load(variable)
