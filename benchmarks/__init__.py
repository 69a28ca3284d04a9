"""The horizon study, its plants, and the accuracy and speed benchmarks."""

from arrival_mhe.benchmarks.accuracy import regressions
from arrival_mhe.benchmarks.faults import Drift, Spikes, Stuck
from arrival_mhe.benchmarks.plant import Log, Plant
from arrival_mhe.benchmarks.plants import make_plant
from arrival_mhe.benchmarks.study.horizon import horizon_study
from arrival_mhe.benchmarks.study.results import Study

__all__ = ["Drift", "Log", "Plant", "Spikes", "Stuck", "Study", "horizon_study", "make_plant", "regressions"]
