"""Our updaters inside other packages, and their filters as updaters. Each imports its package when used."""

from arrival_mhe.arrival.adapters.control import ControlArrival
from arrival_mhe.arrival.adapters.dompc import DoMPCArrival
from arrival_mhe.arrival.filterpy_updater import FilterpyUpdater

__all__ = ["ControlArrival", "DoMPCArrival", "FilterpyUpdater"]
