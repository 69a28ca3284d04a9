"""What stands behind the decorators of `base/compiled.py`. No estimation happens here.

It leans on internals of numba, so `setup.cfg` admits only the versions that it is tested with.

| File | Job |
| --- | --- |
| `dispatchers` | Entries, which Python calls, and parts, which only kernels call |
| `pipeline` | The passes from Python to LLVM's instructions |
| `inference`, `lowering` | Two of those, made quicker |
| `linking` | From there to machine code, once for each entry |
| `references` | Large records, passed by their address |
| `counting`, `constants` | Cheaper reference counts, and cheaper returns to Python |
| `kernel_cache`, `fingerprint` | Kernels on disk, and whether they are still current |
| `ahead` | Compiling on a second core |
| `interpreted` | Running a kernel as Python |
"""
