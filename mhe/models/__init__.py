"""What is known of the plant.

`base` says what every model offers, and `linear` is the simplest one. `functions` is the base of those that are
made from a user's functions: the discrete, ODE and DAE models in `nonlinear`, and `carleman`.
"""
