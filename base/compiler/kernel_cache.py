"""numba's disk cache, made safe: at worst it costs a compilation, never a run or a wrong result."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

from arrival_mhe.base.compiler.ahead import rehearsals
from arrival_mhe.base.compiler.fingerprint import fingerprint, remember_source


def keep_on_disk(kernel: Any, storage: type[Any], recipe: str | None) -> None:
    """Cache a numba dispatcher's code, if its source can be watched and any cache folder is writable.

    `storage` is numba's class that says what to store, and `recipe` a checksum of how the code is made.
    """
    if remember_source(kernel.py_func.__module__) is None:
        return
    with suppress(RuntimeError, OSError):
        kernel._cache = _KernelCache(kernel, storage, recipe)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, kernel: Any, storage: type[Any], recipe: str | None) -> None:
        self._impl_class = storage
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._recipe = recipe
        self._package = kernel.py_func.__module__.partition(".")[0]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba tries this before each compilation."""
        rehearsals.wait_for(self._kernel.py_func.__module__)
        compiled = self._load(signature, context)
        if compiled is None:
            rehearsals.start()
        return compiled

    def _load(self, signature: Any, context: Any) -> Any:
        # Unlike on import, all that the kernel names exists by now.
        stamp = fingerprint((self._kernel, self._recipe), self._package)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> str:
        """As text, so that reading an index needs none of the classes that its signatures name."""
        return fingerprint((signature, codegen.magic_tuple()), self._package)


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """One kernel's index, and a data file with a seal for each signature.

    Damaged machine code would load and then crash. And the index can point at another version's or signature's
    file, after a write that failed or two processes that wrote at once. The seal exposes both.
    """

    def load(self, key: str) -> Any:
        entry = super().load(key)
        if entry is None:
            return None
        seal, payload = entry
        if seal != self._seal(key, payload):
            return None
        return pickle.loads(payload)

    def save(self, key: str, compiled: Any) -> None:
        payload = dumps(compiled)
        entry = self._seal(key, payload), payload
        try:
            super().save(key, entry)
        except Exception:  # the index may be damaged, so start an empty one
            self.flush()
            super().save(key, entry)

    def _seal(self, key: str, payload: bytes) -> str:
        return hashlib.sha256(f"{self._source_stamp} {key} ".encode() + payload).hexdigest()
