"""Does every window that is returned obey its equations and bounds? A count over random windows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from arrival_mhe.base.checks import whole
from arrival_mhe.base.progress import progress_bar
from arrival_mhe.benchmarks.random_windows import WINDOWS_PER_RECORD, Case, record, rescaled
from arrival_mhe.benchmarks.study.dispatch import pool
from arrival_mhe.benchmarks.window_judge import fault_in, is_feasible
from arrival_mhe.qp import InfeasibleError, Solution, Solver, SolverError, make_solver

OUTCOMES = ("solved", "infeasible", "no answer", "wrong")
_BATCH = 50 * WINDOWS_PER_RECORD  # windows in one task
_PROGRAMME_EVERY = 5  # records; a linear programme costs several times as much as the solve that it judges


@dataclass
class Tally:
    """How many windows had each of the `OUTCOMES`, and a line on each wrong one."""

    counts: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        self.counts += other.counts
        self.faults += other.faults


def tally_windows(count: int, seed: int = 0, workers: int | None = None) -> Tally:
    """Solve and judge `count` windows. The result does not depend on the number of workers."""
    count, seed = whole(count, "count", 1), whole(seed, "seed")
    batches = [range(start, min(start + _BATCH, count)) for start in range(0, count, _BATCH)]
    total = Tally()
    work = partial(_tally_batch, seed)
    with pool(None, workers, count) as executor, progress_bar() as bar:
        line = bar.add_task("Windows", total=count)
        total.add(work(batches[0]))  # here, so that the kernels are compiled once for all workers
        mapped = executor.map(work, batches[1:]) if executor else map(work, batches[1:])
        for tally in mapped:
            total.add(tally)
            bar.update(line, completed=total.counts.total(), description=f"{len(total.faults)} wrong")
    return total


def _tally_batch(seed: int, windows: range) -> Tally:
    total = Tally()
    for start in windows[::WINDOWS_PER_RECORD]:
        total.add(
            tally_record(make_solver("riccati"), seed, start // WINDOWS_PER_RECORD, windows.stop - start)
        )
    return total


def tally_record(solver: Solver, seed: int, number: int, most: int = WINDOWS_PER_RECORD) -> Tally:
    """One record's windows, each started from the solution of the one before."""
    tally = Tally()
    for sample, (case, result) in enumerate(islice(_results(solver, seed, number), most)):
        fault = None
        if isinstance(result, Solution):
            outcome = "solved"
            fault = fault_in(case.qp, _in_plain_units(case, result))
        elif isinstance(result, InfeasibleError):
            outcome = "infeasible"
            if case.is_planted or (number % _PROGRAMME_EVERY == 0 and is_feasible(case.qp)):
                fault = "declared infeasible, but feasible"
        else:
            outcome = "no answer"
        tally.counts["wrong" if fault else outcome] += 1
        if fault:
            tally.faults.append(f"seed {seed}, record {number}, sample {sample}: {fault}")
    return tally


def _results(solver: Solver, seed: int, number: int) -> Iterator[tuple[Case, Solution | SolverError]]:
    guess = None
    shift = 0  # the stages that have left since the guess was solved
    for case in record(seed, number):
        shift += case.shift
        try:
            guess = solver.solve(rescaled(case.qp, case.units), guess if shift < 2 else None, shift)
        except SolverError as error:
            yield case, error
        else:
            shift = 0
            yield case, guess


def _in_plain_units(case: Case, solution: Solution) -> Solution:
    x_units, _, v_units = case.qp.split(case.units)
    return solution._replace(z=solution.z / case.units, duals=solution.duals * np.append(x_units, v_units))
