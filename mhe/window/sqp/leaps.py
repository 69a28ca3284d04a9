"""Where the SQP's steps are heading, by Anderson's (1965) mixing.

Data that pull into a constraint's hollow side give the cost a negative curvature, which a QP cannot hold. The steps
then fall short by the same share each time, and the last few show where they would end.
"""

from collections import deque

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.window.sqp.merit import Point

_REMEMBERED = 6  # steps
_FEWEST = 4  # steps, within which most searches are over
_DISTINCT = 1e-12  # the least share of the largest square by which steps count as different


class Leaps:
    def __init__(self) -> None:
        self._steps: deque[tuple[Point, Point]] = deque(maxlen=_REMEMBERED)

    def target(self, start: Point, end: Point) -> Array | None:
        """Note a step. Return the mixture of the steps' ends at which the same mixture of the steps is shortest."""
        self._steps.append((start, end))
        if len(self._steps) < _FEWEST:
            return None
        ends = np.array([there.z for _, there in self._steps])
        moves = np.array([(there.z - here.z).ravel() for here, there in self._steps])
        pulls = np.array([(there.slope - here.slope).ravel() for here, there in self._steps])
        changes = moves[:-1] - moves[-1]
        squares = changes @ (pulls[:-1] - pulls[-1]).T  # in posterior standard deviations
        if not np.isfinite(squares).all():
            return None
        shares = np.linalg.lstsq(squares, -changes @ pulls[-1], rcond=_DISTINCT)[0]
        return np.asarray(ends[-1] + np.tensordot(shares, ends[:-1] - ends[-1], axes=1))
