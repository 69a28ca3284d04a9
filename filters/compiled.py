"""Other names for what `arrival_mhe.base` defines."""

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, vector_kernel

__all__ = ["Array", "kernel", "vector_kernel"]
