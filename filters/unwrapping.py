"""A sensor of angles as an ordinary one, so that no filter needs to know about turns."""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.angles import Angles
from arrival_mhe.filters.maps import AffineMap, NoisyMap

# Of a turn, by the tangent. The sensor may then turn back as far, and still be followed.
_LONGEST_PIECE = 0.25
_MOST_PIECES = 32


def unwrapped(sensor: NoisyMap, angles: Angles, x: Array, y: Array) -> NoisyMap:
    """The sensor with its angles within half a turn of y at the state x, and without jumps around that state."""
    if not angles:
        return sensor
    tangent = sensor.linearised(x)
    tangent = tangent._replace(offset=tangent.offset + angles.whole_turns(y - tangent(x)))
    return tangent if isinstance(sensor, AffineMap) else _Unwrapped(sensor, angles, x, tangent)


class _Unwrapped(NamedTuple):
    """A function such as atan2 jumps by a turn. Sigma points on both sides of that would average to nonsense."""

    sensor: NoisyMap
    angles: Angles
    centre: Array
    tangent: AffineMap  # there, on the chosen turn

    def __call__(self, x: Array) -> Array:
        """Follow each angle along the straight line from the centre.

        The turn nearest to the centre's would be wrong for a vague heading, and that nearest to the tangent for
        the bearing of a close landmark.
        """
        steps = x - self.centre
        changes = steps @ self.tangent.matrix.T
        pieces = max(math.ceil(min(self.angles.largest_turn(changes) / _LONGEST_PIECE, _MOST_PIECES)), 1)
        y = self.tangent(self.centre)
        for share in np.arange(1, pieces) / pieces:
            y = self.angles.nearest(self.sensor(self.centre + share * steps), y + changes / pieces)
        return self.angles.nearest(self.sensor(x), y + changes / pieces)

    def linearised(self, x: Array) -> AffineMap:
        if np.array_equal(x, self.centre):
            return self.tangent
        tangent = self.sensor.linearised(x)
        return tangent._replace(offset=tangent.offset + self.angles.whole_turns(self(x) - tangent(x)))
