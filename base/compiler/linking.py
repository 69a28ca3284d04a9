"""LLVM's share of the work. A part's instructions are kept for its callers, and an entry's become machine code."""

from typing import Any

import llvmlite.binding as llvm
from numba.core import (
    caching,
    codegen,
    compiler,
)

from arrival_mhe.base.compiler.counting import use_plain_counts

# With LLVM's new pass manager, numba optimises each function in full before it optimises their module.
_OPTIMISES_TWICE = hasattr(codegen.CPUCodegen, "_pass_builder")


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


class EntryLibrary(_Library):
    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        use_plain_counts(self._final_module)


class VectorEntryLibrary(EntryLibrary):
    _optimize_functions = codegen.JITCodeLibrary._optimize_functions


class PartLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Left to the entry."""

    def _finalize_final_module(self) -> None:
        """Make no machine code."""
        self._finalize_dynamic_globals()
        self._finalized = True


class VectorPartLibrary(PartLibrary):
    """Optimised at once, since its loops would no longer be vectorised inside a caller that is kept small."""

    _optimize_functions = codegen.JITCodeLibrary._optimize_functions
    _optimize_final_module = codegen.JITCodeLibrary._optimize_final_module


class PartStorage(caching.CompileResultCacheImpl):  # type: ignore[misc]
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
        library = PartLibrary(context.codegen(), description.qualname)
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
