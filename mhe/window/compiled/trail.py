"""What the compiled loop notes of each sample, from which its `State` is made when someone asks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution
from arrival_mhe.window.compiled.plans import Plan
from arrival_mhe.window.linear import LinearStaging
from arrival_mhe.window.state import State
from arrival_mhe.window.tape import Span

# An estimate keeps its trail alive, so a trail is small. But to start one takes as long as a large step.
_USUAL_BYTES = 1 << 19
_MOST_BYTES = 1 << 22
_ENOUGH = 200  # samples, with which the starts do not show among the slowest 1%
_FEWEST = 4


class Entries(NamedTuple):
    """A row for each sample. Row 0 is the state from which the compiled loop set out."""

    priors: NDArray[np.uint64]  # a prior's mean, root and memory, as plain words
    z: Array
    duals: Array
    multipliers: Array
    iterations: NDArray[np.int64]
    handed_out: Array  # the estimates, which nothing else reads, so that a user may change one


class Trail:
    def __init__(self, staging: LinearStaging, start: State, plan: Plan, expected: int) -> None:
        """`expected` is the number of samples that are known to come."""
        self.staging = staging
        self.first = start.span
        self.plan = plan
        memory = plan.packed(start)
        self.memory_names = tuple(memory)
        prior, solution = start.prior, start.solution
        parts = {"mean": prior.mean, "root": prior.root} | memory
        layout = np.dtype([(name, part.dtype, part.shape) for name, part in parts.items()], align=True)
        row_bytes = layout.itemsize + solution.z.nbytes + solution.duals.nbytes + solution.multipliers.nbytes
        self.room = min(_samples_in_trail(row_bytes, expected), len(start.span.tape.y) - start.span.stop)
        self._priors = np.zeros(self.room + 1, layout)
        for name, part in parts.items():
            self._priors[name][0] = part
        self.entries = Entries(
            as_words(self._priors),
            self._column(solution.z),
            self._column(solution.duals),
            self._column(solution.multipliers),
            np.zeros(self.room + 1, np.int64),
            self._column(start.x),
        )

    def _column(self, first: Array) -> Array:
        column = np.empty((self.room + 1, *first.shape))
        column[0] = first
        return column

    def working_prior(self) -> NDArray[np.void]:
        """A copy of the first, as an array of one record."""
        return self._priors[:1].copy()

    def roots(self, first: int, stop: int) -> Array:
        return np.ascontiguousarray(self._priors["root"][first:stop])

    def span(self, entry: int) -> Span:
        return self.first.moved(dropped=entry, added=entry)

    def state(self, entry: int, u: Array | None) -> State:
        span, noted, entries = self.span(entry), self._priors[entry], self.entries
        memory, sites = self.plan.unpacked({name: noted[name] for name in self.memory_names})
        prior = Prior.from_root(noted["mean"], noted["root"], memory)
        z = entries.z[entry]
        solution = Solution(
            z, entries.duals[entry], entries.multipliers[entry], "optimal", int(entries.iterations[entry])
        )
        return State(span, prior, self.staging.as_read(span, prior), solution, z, sites, u)


def _samples_in_trail(row_bytes: int, expected: int) -> int:
    wanted = max(_USUAL_BYTES // row_bytes, _ENOUGH, expected)
    return max(min(wanted, _MOST_BYTES // row_bytes), _FEWEST)


def as_words(records: NDArray[np.void]) -> NDArray[np.uint64]:
    """A view with a row for each record, which a kernel can copy without knowing its fields."""
    return records.view(np.uint64).reshape(len(records), -1)
