"""Reference counts without atomic instructions, which were a quarter of the default updater's time.

numba's are atomic for code that releases Python's global lock. No kernel does, and an array that goes from Python
into other compiled code gets a count of its own there.
"""

import sysconfig
from typing import Any

import llvmlite.binding as llvm

_HAS_GLOBAL_LOCK = not sysconfig.get_config_var("Py_GIL_DISABLED")

# The count is the first word of an array's owner, and a view of foreign memory has no owner.
# Neither function is inlined, since numba finds the pairs that cancel by these names.
_COUNTERS = """
declare void @NRT_MemInfo_call_dtor(i8*)

define void @NRT_incref(i8* %owner) noinline {
    %is_foreign = icmp eq i8* %owner, null
    br i1 %is_foreign, label %done, label %count
count:
    %place = bitcast i8* %owner to i64*
    %before = load i64, i64* %place
    %after = add i64 %before, 1
    store i64 %after, i64* %place
    br label %done
done:
    ret void
}

define void @NRT_decref(i8* %owner) noinline {
    %is_foreign = icmp eq i8* %owner, null
    br i1 %is_foreign, label %done, label %count
count:
    %place = bitcast i8* %owner to i64*
    %before = load i64, i64* %place
    %after = sub i64 %before, 1
    store i64 %after, i64* %place
    %is_unused = icmp eq i64 %after, 0
    br i1 %is_unused, label %free, label %done
free:
    call void @NRT_MemInfo_call_dtor(i8* %owner)
    br label %done
done:
    ret void
}
"""


def use_plain_counts(module: Any) -> None:
    """In one entry's module. The functions are private to it, so that other compiled code keeps numba's."""
    if not _HAS_GLOBAL_LOCK:
        return
    counters = llvm.parse_assembly(_COUNTERS)
    counters.triple = module.triple
    counters.data_layout = module.data_layout
    module.link_in(counters)
    for name in "NRT_incref", "NRT_decref":
        module.get_function(name).linkage = "internal"
