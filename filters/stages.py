"""The Kalman filter on a linear model that may change from sample to sample."""

from typing import NamedTuple

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, kernel
from arrival_mhe.filters.kalman import advance, joint, measure, stage


@by_reference
class Stage(NamedTuple):
    """One sample's model and measurement.

    x⁺ = A x + G w + b      w ~ (0, Q_rootᵀ Q_root)
    y  = C x + v            v ~ (0, R_rootᵀ R_root), and y is NaN where nothing was measured
    """

    A: Array
    G: Array
    Q_root: Array
    b: Array
    C: Array
    R_root: Array
    y: Array


@by_reference
class Stages(NamedTuple):
    """Each field of `Stage`, stacked along a first axis. All but y have length 1 if they serve all stages."""

    A: Array
    G: Array
    Q_root: Array
    b: Array
    C: Array
    R_root: Array
    y: Array


# numba is microseconds slower to take a named tuple from Python than a plain one. So a kernel that runs at every
# sample takes these, and names them at once: `Stages(*arrays)`.
StageArrays = tuple[Array, Array, Array, Array, Array, Array, Array]


@kernel
def stage_at(stages: Stages, k: int) -> Stage:
    return Stage(
        stage(stages.A, k),
        stage(stages.G, k),
        stage(stages.Q_root, k),
        stage(stages.b, k),
        stage(stages.C, k),
        stage(stages.R_root, k),
        stage(stages.y, k),
    )


@kernel
def measured(mean: Array, root: Array, now: Stage) -> tuple[Array, Array]:
    """From the belief about x before a stage, that about z = (x, w, v) after its measurement."""
    z, U = joint(mean, root, now.Q_root, now.R_root)
    measure(z, U, now.C, now.y)
    return z, U


@kernel
def predicted(z: Array, U: Array, now: Stage) -> tuple[Array, Array]:
    """From the belief about a stage's z, that about the next x."""
    return advance(z, U, now.A, now.G, now.b)


@kernel
def predicted_from(estimate: Array, root: Array, now: Stage) -> tuple[Array, Array]:
    """The prediction from an estimate that has seen y already, and one Riccati step from a root that has not."""
    z, U = joint(estimate, root, now.Q_root, now.R_root)
    measure(z.copy(), U, now.C, now.y)
    return advance(z, U, now.A, now.G, now.b)


@kernel
def filter_through(mean: Array, root: Array, stages: Stages) -> tuple[Array, Array]:
    """Run the filter over all stages. Return the belief about the last z."""
    z, U = joint(mean, root, stages.Q_root[0], stages.R_root[0])
    measure(z, U, stages.C[0], stages.y[0])
    for k in range(1, len(stages.y)):
        mean, root = advance(z, U, stage(stages.A, k - 1), stage(stages.G, k - 1), stage(stages.b, k - 1))
        z, U = joint(mean, root, stage(stages.Q_root, k), stage(stages.R_root, k))
        measure(z, U, stage(stages.C, k), stages.y[k])
    return z, U
