"""numba's passes from Python to LLVM's instructions, with ours in the place of two."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import (
    compiler,
    compiler_machinery,
    typed_passes,
)

from arrival_mhe.base.compiler.inference import RememberingInference
from arrival_mhe.base.compiler.linking import EntryLibrary, PartLibrary, VectorEntryLibrary, VectorPartLibrary
from arrival_mhe.base.compiler.lowering import TerseLower


class _SmallLower(TerseLower):
    """Most loops are short. To unroll and vectorise them all would gain nothing, and double LLVM's work."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class SmallLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = f"{__name__}.small"
    lowering_class = _SmallLower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class VectorLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = f"{__name__}.vector"
    lowering_class = TerseLower


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, vectorised: bool, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._vectorised = vectorised

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        ours = {
            typed_passes.NopythonTypeInference: RememberingInference,
            typed_passes.NativeLowering: VectorLowering if self._vectorised else SmallLowering,
        }
        pipeline.passes = [(ours.get(step, step), text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]

    def _compile_into(self, library: type[Any], function: Any) -> Any:
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        compiled = self._compile_into(VectorPartLibrary if self._vectorised else PartLibrary, function)
        library = compiled.library
        library.finalize()
        # Callers look a kernel up by its entry point. A part has none, so its library serves as the key.
        compiled.target_context.insert_user_function(library, compiled.fndesc, [library])
        return compiled._replace(entry_point=library)


class EntryCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        with _no_garbage_collection():
            compiled = self._compile_into(VectorEntryLibrary if self._vectorised else EntryLibrary, function)
        # An environment holds the Python objects that a kernel needs, as to print. Only now have the parts' a place.
        for environment in compiled._find_referenced_environments():
            compiled.codegen.set_env(environment.env_name, environment)
        return compiled


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """numba makes millions of small objects and keeps most. To search them again and again is a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
