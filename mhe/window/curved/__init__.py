"""Nonlinear constraints in a window. `tangents` makes their rows, and `stagings` solves with them."""
