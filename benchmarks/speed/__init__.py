"""Speed, as ratios to fairly used peers in one run on one thread."""

from collections.abc import Iterator, Sequence
from importlib import import_module

from arrival_mhe.base.checks import one_of
from arrival_mhe.benchmarks.speed.timing import Race

# Each is a function in the module of its topic.
SUITES = {
    "step": "linear",
    "sizes": "linear",
    "slow-samples": "linear",
    "run": "records",
    "laws": "records",
    "horizon": "linear",
    "explicit": "linear",
    "nonlinear": "nonlinear",
    "acados": "embedded",
    "batch": "nonlinear",
    "advanced": "nonlinear",
    "advanced-column": "nonlinear",
    "column": "nonlinear",
    "carleman": "control",
    "tuning": "tuning",
    "logs": "logs",
    "startup": "startup",
}


def races(suites: Sequence[str] = tuple(SUITES), effort: float = 1.0) -> Iterator[Race]:
    """Run the suites. `effort` scales the number of samples."""
    from threadpoolctl import threadpool_limits

    for name in [one_of(name, SUITES, "suite") for name in suites]:
        suite = getattr(import_module(f"{__name__}.{SUITES[name]}"), name.replace("-", "_"))
        with threadpool_limits(1):
            yield from suite(effort)
