"""How much of a step's error is rounding."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.integration.course import TOLERANCE
from arrival_mhe.symbolic.integration.radau import (
    Step,
    copy,
)
from arrival_mhe.symbolic.integration.ranges import Ranges, enclose
from arrival_mhe.symbolic.integration.scales import (
    ROUNDING,
)
from arrival_mhe.symbolic.program import execute

_NOISE_FACTOR = 4.0  # for the sums over stages and steps
_NOISE_LINKS = 3  # states in a chain along which rounding is followed


@kernel
def set_noise(step: Step, ranges: Ranges, outputs: Array, point: Array, h: float) -> None:
    """How far rounding in f and g moves each unknown in a step. No tolerance can ask for less."""
    system = step.system
    program = system.program
    noise = step.noise
    execute(program, step.registers, point, outputs)
    copy(point, ranges.input_low)
    copy(point, ranges.input_high)
    enclose(program, ranges, ROUNDING)
    for e in range(program.size):
        noise[e] = ranges.high[e] - ranges.low[e]
    damping = np.zeros(program.size)
    for entry in range(len(program.rows)):
        e = program.rows[entry]
        j = program.columns[entry]
        slope = abs(outputs[program.size + entry])
        if system.is_unknown[j]:
            noise[e] += ROUNDING * slope * abs(point[j])
            if system.variable_place[j] == system.equation_place[e]:
                damping[e] = slope
    shifts = np.zeros(program.size)  # by place
    for _ in range(_NOISE_LINKS):
        # A state that is itself little but noise passes that on, as a stuck mass's speed does to its position.
        total = noise.copy()
        for entry in range(len(program.rows)):
            e = program.rows[entry]
            j = program.columns[entry]
            place = system.variable_place[j]
            if j < system.states and e != j and TOLERANCE * abs(point[j]) < shifts[place]:
                total[e] += abs(outputs[program.size + entry]) * shifts[place]
        for e in range(program.size):
            shift = total[e] / (damping[e] + (1.0 / h if e < system.states else 0.0))
            shifts[system.equation_place[e]] = shift if math.isfinite(shift) else 0.0
    for e in range(program.size):
        noise[e] = _NOISE_FACTOR * shifts[system.variable_place[system.unknowns[e]]]
