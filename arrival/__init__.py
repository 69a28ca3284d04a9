"""Arrival costs: the prior, the solved window, and the updaters that map the two to the next prior."""

from arrival_mhe.arrival.active_set import ActiveSet
from arrival_mhe.arrival.adapters import ControlArrival, DoMPCArrival, FilterpyUpdater
from arrival_mhe.arrival.adaptive import ConstantTrace, Forgetting
from arrival_mhe.arrival.ekf import EKF
from arrival_mhe.arrival.fixed import Fixed
from arrival_mhe.arrival.gradient import Gradient
from arrival_mhe.arrival.moments import Moments
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.registry import make_updater, updater_names
from arrival_mhe.arrival.sampled import UKF, EnKF
from arrival_mhe.arrival.smoother import Smoother
from arrival_mhe.arrival.standalone import ArrivalCost
from arrival_mhe.arrival.window import Updater, Window

__all__ = [
    "EKF",
    "UKF",
    "ActiveSet",
    "ArrivalCost",
    "ConstantTrace",
    "ControlArrival",
    "DoMPCArrival",
    "EnKF",
    "FilterpyUpdater",
    "Fixed",
    "Forgetting",
    "Gradient",
    "Moments",
    "Prior",
    "Smoother",
    "Updater",
    "Window",
    "make_updater",
    "updater_names",
]
