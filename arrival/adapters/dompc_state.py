"""Taking back a step of do-mpc's `MHE`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# CasADi structures, whose values a step replaces.
_STRUCTURES = ("_x0", "_u0", "_z0", "_p_est0", "opt_x_num", "opt_x_num_unscaled", "opt_aux_num")
# The clock, and the multipliers from which the next solve starts. Those exist after the first solve.
_ATTRIBUTES = ("_t0", "lam_x_num", "lam_g_num", "opt_g_num")


@contextmanager
def undone_on_error(mhe: Any) -> Iterator[None]:
    """do-mpc records a step and starts the next one from it, whether it was solved or not."""
    values = {name: getattr(mhe, name).master for name in _STRUCTURES}
    attributes = {name: getattr(mhe, name) for name in _ATTRIBUTES if hasattr(mhe, name)}
    records = mhe.data.export()
    flags = dict(mhe.flags)
    try:
        yield
    except BaseException:
        for name, value in values.items():
            getattr(mhe, name).master = value
        vars(mhe).update(attributes)
        vars(mhe.data).update(records)
        mhe.flags.update(flags)
        raise
