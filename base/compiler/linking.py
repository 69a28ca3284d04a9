"""Our variant of numba's pipeline.

Left alone, numba gives each kernel a wrapper for Python, optimises it and makes its machine code. It then repeats the
last two in every caller, and in theirs. Here a kernel that another calls is only translated to LLVM's instructions, as
a `Part`. The `Entry` that Python calls takes in all its parts, and LLVM goes over the whole once.

A part has no address of its own, so kernels may not be recursive.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import llvmlite.binding as llvm
from numba.core import (
    caching,
    codegen,
    compiler,
    compiler_machinery,
    extending,
    registry,
    typed_passes,
)

from arrival_mhe.base.compiler.counting import use_plain_counts
from arrival_mhe.base.compiler.fingerprint import remember_source
from arrival_mhe.base.compiler.inference import RememberingInference
from arrival_mhe.base.compiler.kernel_cache import keep_on_disk
from arrival_mhe.base.compiler.lowering import TerseLower
from arrival_mhe.base.compiler.references import as_passed

# What another version of these files compiled is not loaded.
_RECIPE = str(
    [
        remember_source(f"{__package__}.{name}")
        for name in ("constants", "counting", "inference", "linking", "lowering", "references")
    ]
)

# With LLVM's new pass manager, numba optimises each function in full before it optimises their module.
_OPTIMISES_TWICE = hasattr(codegen.CPUCodegen, "_pass_builder")


class Part(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels call it."""

    def __init__(self, function: Any, locals: Any, options: dict[str, Any], vectorised: bool = False) -> None:
        pipeline = partial(_PartCompiler, vectorised)
        super().__init__(function, locals, options | {"no_cpython_wrapper": True}, pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        passed = {name: as_passed(kind) for name, kind in dict(keywords).items()}
        return super().get_call_template(tuple(map(as_passed, arguments)), passed)

    def add_overload(self, compiled: Any) -> None:
        """numba would also offer it to Python."""
        self.overloads[tuple(compiled.signature.args)] = compiled


class Entry(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Another kernel that names it gets its `part`. Both are kept on disk."""

    def __init__(self, function: Any, locals: Any, options: dict[str, Any], vectorised: bool = False) -> None:
        super().__init__(function, locals, options, partial(_EntryCompiler, vectorised))
        self._vectorised = vectorised
        keep_on_disk(self, caching.CompileResultCacheImpl, _RECIPE)

    @cached_property
    def part(self) -> Part:
        part = Part(self.py_func, self.locals, self.targetoptions, self._vectorised)
        keep_on_disk(part, _PartStorage, _RECIPE)
        return part

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


class Shared(Entry):
    """Python gets the function as it was written."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


class Emitted(extending._Intrinsic):  # type: ignore[misc]
    """An operation that kernels get as LLVM's instructions, and Python as a function."""

    def __init__(self, function: Any, definition: Any) -> None:
        super().__init__(definition.__name__, definition)
        self._function = function
        self._register()

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """numba's holder of one kernel's instructions, and of those that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up, so that there is less to copy, and reference counts that cancel are seen to."""
        if not _OPTIMISES_TWICE:
            super()._optimize_functions(module)
            return
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())


class _EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        use_plain_counts(self._final_module)


class _VectorEntryLibrary(_EntryLibrary):
    _optimize_functions = codegen.JITCodeLibrary._optimize_functions


class _PartLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Left to the entry."""

    def _finalize_final_module(self) -> None:
        """Make no machine code."""
        self._finalize_dynamic_globals()
        self._finalized = True


class _VectorPartLibrary(_PartLibrary):
    """Optimised at once, since its loops would no longer be vectorised inside a caller that is kept small."""

    _optimize_functions = codegen.JITCodeLibrary._optimize_functions
    _optimize_final_module = codegen.JITCodeLibrary._optimize_final_module


class _SmallLower(TerseLower):
    """Most loops are short. To unroll and vectorise them all would gain nothing, and double LLVM's work."""

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = f"{__name__}.small"
    lowering_class = _SmallLower


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _VectorLowering(typed_passes.NativeLowering):  # type: ignore[misc]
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
            typed_passes.NativeLowering: _VectorLowering if self._vectorised else _SmallLowering,
        }
        pipeline.passes = [(ours.get(step, step), text) for step, text in pipeline.passes]
        pipeline.finalize()
        return [pipeline]

    def _compile_into(self, library: type[Any], function: Any) -> Any:
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _PartCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.flags.no_compile = True
        compiled = self._compile_into(_VectorPartLibrary if self._vectorised else _PartLibrary, function)
        library = compiled.library
        library.finalize()
        # Callers look a kernel up by its entry point. A part has none, so its library serves as the key.
        compiled.target_context.insert_user_function(library, compiled.fndesc, [library])
        return compiled._replace(entry_point=library)


class _EntryCompiler(_Compiler):
    def compile_extra(self, function: Any) -> Any:
        with _no_garbage_collection():
            compiled = self._compile_into(
                _VectorEntryLibrary if self._vectorised else _EntryLibrary, function
            )
        # An environment holds the Python objects that a kernel needs, as to print. Only now have the parts' a place.
        for environment in compiled._find_referenced_environments():
            compiled.codegen.set_env(environment.env_name, environment)
        return compiled


class _PartStorage(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """A part is stored as LLVM's instructions, for the entries that a later process compiles."""

    def get_filename_base(self, *names: str) -> str:
        return f"part-{super().get_filename_base(*names)}"

    def reduce(self, compiled: Any) -> tuple[Any, ...]:
        description = compiled.fndesc
        description.typemap = description.calltypes = None  # not needed again, and not always picklable
        bitcode = compiled.library._final_module.as_bitcode()
        return bitcode, description, compiled.signature, compiled._find_referenced_environments()

    def rebuild(self, context: Any, stored: tuple[Any, ...]) -> Any:
        bitcode, description, signature, environments = stored
        library = _PartLibrary(context.codegen(), description.qualname)
        library._final_module = llvm.parse_bitcode(bitcode)
        library._finalize_final_module()
        return compiler.compile_result(
            target_context=context,
            library=library,
            entry_point=library,
            fndesc=description,
            signature=signature,
            referenced_envs=environments,
        )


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
