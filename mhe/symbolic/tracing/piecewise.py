"""A continuous piecewise polynomial of a symbol, at a cost that hardly grows with the number of pieces."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.symbolic import lookups
from arrival_mhe.symbolic.backend import ca
from arrival_mhe.symbolic.tracing.symbols import Value, each, expression_of, lifted


def traced(x: Value, edges: Array, origins: Array, coefficients: Array) -> Value:
    """For each entry of x. Piece i lies between edges i and i + 1, and is a polynomial in x - origins[i].

    The piece is the floor of a position that rises steadily with x. So an integrator sees one switch for the whole
    table, and ends its steps at the edges.
    """
    search = lookups.search(edges)
    start = lookups.entry(np.nan_to_num(edges[:-1], neginf=edges[1]))
    per_width = lookups.entry(1.0 / np.diff(edges))
    origin = lookups.entry(origins)
    highest, *lower = map(lookups.entry, coefficients)

    def polynomial(scalar: Value) -> Value:
        at = expression_of(scalar)
        found = search(at)
        piece = ca.floor(found + (at - start(found)) * per_width(found))
        distance = at - origin(piece)
        value = highest(piece)
        for coefficient in lower:
            value = value * distance + coefficient(piece)
        return lifted(value)

    if isinstance(x, ca.SX):  # the function is written for CasADi's own types
        return ca.vertcat(*(expression_of(polynomial(entry)) for entry in x.elements())).reshape(x.shape)
    return each(polynomial, x)
