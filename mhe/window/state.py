"""The values that the window loop passes from stage to stage. None is changed once it is made."""

from typing import NamedTuple

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.window.tape import Span


class WarmStart(NamedTuple):
    """An earlier solution, whose stage k + shift is the new window's stage k."""

    solution: Solution | None
    shift: int = 0
    sites: Array | None = None  # see Window

    def shifted_sites(self) -> Array | None:
        return None if self.sites is None else self.sites[self.shift :]

    def overlap(self, stages: int) -> int:
        """How many of a new window's first stages it covers."""
        return 0 if self.solution is None else min(len(self.solution.z) - self.shift, stages)

    def fill(self, z: Array) -> int:
        """Copy those stages into z, and return their number."""
        kept = self.overlap(len(z))
        if self.solution is not None:
            z[:kept] = self.solution.z[self.shift : self.shift + kept]
        return kept


COLD = WarmStart(None)


class Solved(NamedTuple):
    qp: StagedQP  # as it was solved: linearised, softened, or with the robust weights
    solution: Solution

    def with_status(self, status: str) -> "Solved":
        z, duals, multipliers, _, iterations = self.solution
        return Solved(self.qp, Solution(z, duals, multipliers, status, iterations))


class Unstarted(NamedTuple):
    """An estimator before its first sample."""

    span: Span
    prior: Prior
    u: None = None  # no input has been applied


class State(NamedTuple):
    """An estimator after a sample."""

    span: Span
    prior: Prior  # on the window's first state
    qp: StagedQP
    solution: Solution
    reported: Array  # the solution's z, or the posterior mean
    sites: Array | None  # see Window
    u: Array | None  # the input applied since, once it is known

    @property
    def x(self) -> Array:
        """A view of the current estimate."""
        return self.reported[-1, : len(self.prior.mean)]

    def with_input(self, u: Array | None) -> "State":
        return State(self.span, self.prior, self.qp, self.solution, self.reported, self.sites, u)

    def detached(self) -> "State":
        """The same on a tape of its own, whose rows may then be rewritten."""
        return self._replace(span=self.span.detached())
