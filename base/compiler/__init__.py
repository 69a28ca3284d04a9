"""What stands behind the decorators of `base/compiled.py`. No estimation happens here.

| File | Job |
| --- | --- |
| `linking` | Our variant of numba's pipeline, which makes machine code once for each kernel that Python calls |
| `inference`, `lowering` | Two of its passes, made quicker |
| `references` | Large records, passed by their address |
| `counting`, `constants` | Cheaper reference counts, and cheaper returns to Python |
| `kernel_cache`, `fingerprint` | Kernels on disk, and whether they are still current |
| `ahead` | Compiling on a second core |
| `interpreted` | Running a kernel as Python |
"""
