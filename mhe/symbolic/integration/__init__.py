"""Radau collocation for ODEs and DAEs, with derivatives. Read in this order:

1. `integrator`: what a model calls.
2. `radau`: one step, whose linear algebra is in `banded`. `equal_steps` repeats it.
3. `adaptive`: the choice of steps. `course` tries one, and `ledger` judges its error.
4. `switches`: where a model is not smooth. `watch` finds the moment, by `path` and `ranges`, and `events` crosses it.
"""
