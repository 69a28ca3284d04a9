"""The integration of ODEs and DAEs over a sample, with derivatives. Read in this order:

1. `integrator`: what a model calls. It chooses the method for each interval.
2. `explicit`: the method for smooth ODEs that are not stiff. `scales` says what errors are measured against.
3. `radau`: one implicit step, whose linear algebra is in `banded`. `equal_steps` repeats it.
4. `adaptive`: the choice of Radau's steps along a `course`. `trial` tries one, `ledger` and `rounding` judge its error.
5. `switches`: where a model is not smooth. `watch` finds the moment, by `path` and `ranges`, and `events` crosses it.
"""
