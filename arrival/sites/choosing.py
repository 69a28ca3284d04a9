"""From an estimator's arguments to its updater, and to the variables that need a row of E."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.registry import make_updater
from arrival_mhe.arrival.sites.stated import Laws, Noise, stated_laws
from arrival_mhe.arrival.sites.updater import Sites
from arrival_mhe.arrival.window import Updater
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.maps import System


class Chosen(NamedTuple):
    sites: Sites | None  # if any noise has a law
    has_row: NDArray[np.bool_]  # for each entry of (x, w, v): whether it has a bound or a law


def chosen_laws(model: System, w_law: Laws, v_law: Laws, lower: Array, upper: Array) -> Chosen:
    """Under these bounds on (x, w, v)."""
    has_row = np.isfinite(lower) | np.isfinite(upper)
    if w_law is None and v_law is None:
        return Chosen(None, has_row)
    if w_law is not None and model.Q_density is not None:
        raise ValueError(
            "Q_density makes the noise of every interval Gaussian, so it takes no w_law; give Q instead"
        )
    if w_law is not None and getattr(model, "Q_density", None) is not None:
        raise ValueError("the white noise of Q_density is Gaussian; for a noise with a law, give the model Q")
    w = slice(model.nx, model.nx + model.nw)
    v = slice(w.stop, None)
    stated = stated_laws(w_law, Noise("w", model.noise_names, model.Q_root, lower[w], upper[w], 0))
    stated += stated_laws(v_law, Noise("v", model.output_names, model.R_root, lower[v], upper[v], model.nw))
    variables = [model.nx + law.noise for law in stated]
    has_row[variables] = True
    rows = (np.cumsum(has_row) - 1)[variables]
    return Chosen(Sites(stated, rows.tolist()) if stated else None, has_row)


def chosen_updater(arrival: str | Updater, sites: Sites | None) -> Updater:
    if isinstance(arrival, Sites):
        raise ValueError(
            "that arrival cost belongs to another estimator's laws; pass w_law and v_law instead"
        )
    if sites is None:
        return make_updater(arrival)
    if not (isinstance(arrival, str) and arrival.lower() == "moments"):
        raise ValueError(
            f"with a noise law the arrival cost follows from the law, so it cannot be {arrival!r}; leave arrival out"
        )
    return sites
