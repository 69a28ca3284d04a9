"""Other names for what `arrival_mhe.base.compiled` defines."""

from arrival_mhe.base.compiled import inlined, lean_helper, lean_kernel, lean_vector_helper

kernel = lean_helper
vector_kernel = lean_vector_helper
outer_kernel = lean_kernel

__all__ = ["inlined", "kernel", "outer_kernel", "vector_kernel"]
