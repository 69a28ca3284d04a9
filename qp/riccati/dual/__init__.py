"""A dual active-set method, which changes one row at a time and cannot cycle.

The window without its rows is factorised once. A force on a row then moves the trajectory linearly, so the
search for the forces needs only the covariance of the rows, and no further factorisation.

| File | Job |
| --- | --- |
| `memory.py` | The arrays |
| `stage_maps.py` | The smoother's stages as matrices |
| `response.py` | The rows' values under given forces, and their covariances |
| `held_set.py` | The inverse covariance of the held rows, as rows come and go |
| `search.py` | Goldfarb and Idnani's method |
| `reference.py` | What all windows of a constant model share |
| `constant.py` | Those windows, solved and checked without a sweep |
| `rehearsal.py` | Compiling that on a second core |
"""
