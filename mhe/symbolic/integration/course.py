"""The course of one interval so far, and a trial step from its end with an estimate of the error.

A trial takes the step whole and in two halves. The halves are kept, and the difference bounds their error.
"""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import inlined, kernel
from arrival_mhe.symbolic.integration.ledger import (
    Ledger,
    book,
    clear,
    excess,
    excess_after_fading,
    new_ledger,
)
from arrival_mhe.symbolic.integration.path import fit, interpolate
from arrival_mhe.symbolic.integration.radau import (
    NEWTON_TOLERANCE,
    TINY,
    Step,
    System,
    begin,
    carry,
    converge,
    copy,
    new_step,
    set_identity,
)
from arrival_mhe.symbolic.integration.ranges import Ranges, enclose, new_ranges
from arrival_mhe.symbolic.program import execute
from arrival_mhe.symbolic.records import Matrix, Vector, new, numba_type

_TOLERANCE = 2e-7  # between the whole step and its halves; with 3 stages their error is thirty times less
_PROBE_TOLERANCE = 1e-4  # the same for derivatives
# A state's scale is its size after the step, but no less than these shares:
_OF_START = 1e-2  # of its size before, as it may pass through zero
_OF_PEAK = 1e-12  # of the most that it has been, as it may decay for ever
_OF_REACH = 1e-6  # of what a longer trial gave, while it rises from nothing: tᵖ looks alike at every length
_PROBE_OF_PEAK = 1e-2  # a derivative that has faded below this share of its peak matters little
_ROUNDING = 2.3e-16  # of one operation
_NOISE_FACTOR = 4.0  # for the sums over stages and steps
_NOISE_LINKS = 3  # states in a chain along which rounding is followed
_PROBE_CUTOFF = 1e-12  # of the interval; a derivative that shorter steps would be needed for is singular
_MANY = 1e6  # steps; a bound that keeps their count an integer
_FEW_STEPS = 32  # beyond which the tolerance tightens
_MOST_STRICTNESS = 0.02
_SUSPICIOUS_REJECTIONS = 4  # after which rounding is measured
_NEWTON_OF_TRAVEL = 1e-4  # after such an update, the error left is about its square
_WHOLE_STEP_LATITUDE = 10.0  # the whole step only serves to estimate the error
_NEWTON_NEAR_A_ROOT = 1e-14  # the slope is so steep there that a small update does not show a small error
_GOLDEN = 0.6180339887  # its multiples' fractions have no pattern that a model could share


class Method(NamedTuple):
    system: System
    nodes: Vector
    fitting: Matrix


class Trial:
    whole: Step
    first: Step
    second: Step
    is_rejected: bool  # and solved, so that its first half can serve as the next trial's whole step
    is_near_a_root: bool
    ranges: Ranges
    outputs: Vector


class Course:
    length: float
    time: float
    point: Vector
    peaks: Vector  # the most that each variable has been
    reach: Vector  # the most that rejected trials have given for each state
    S: Matrix  # the derivatives of the variables
    S_whole: Matrix
    right: Matrix
    # The derivative in one direction stands for all in the error test. So the steps are the same whichever
    # derivatives are asked for, and they are short enough also where the state is at rest.
    probe: Matrix
    probe_peaks: Vector
    probe_whole: Matrix
    probe_halves: Matrix
    probe_right: Matrix
    state_errors: Ledger
    probe_errors: Ledger
    may_excuse: bool
    is_noisy: bool  # trials have failed, perhaps for rounding, which is then measured for each
    rejections: int
    steps: int
    nodes: Vector
    fitting: Matrix
    coefficients: Matrix


_TRIAL = numba_type(Trial)
_COURSE = numba_type(Course)


@kernel
def new_trial(system: System, inputs: int) -> Trial:
    trial: Trial = new(_TRIAL)
    trial.whole = new_step(system, inputs)
    trial.first = new_step(system, inputs)
    trial.second = new_step(system, inputs)
    trial.first.noise = trial.whole.noise
    trial.second.noise = trial.whole.noise
    trial.ranges = new_ranges(system.program, inputs)
    trial.outputs = np.empty(trial.whole.outputs.shape[1])
    trial.is_rejected = False
    trial.is_near_a_root = False
    return trial


@kernel
def new_course(method: Method, inputs: int, columns: int) -> Course:
    variables = len(method.system.is_unknown)
    stages = len(method.nodes)
    course: Course = new(_COURSE)
    course.point = np.zeros(inputs)
    course.peaks = np.zeros(variables)
    course.reach = np.zeros(method.system.states)
    course.S = np.empty((variables, columns))
    course.S_whole = np.empty((variables, columns))
    course.right = np.empty((variables * stages, columns))
    course.probe = np.empty((variables, 1))
    course.probe_peaks = np.zeros(variables)
    course.probe_whole = np.empty((variables, 1))
    course.probe_halves = np.empty((variables, 1))
    course.probe_right = np.empty((variables * stages, 1))
    course.state_errors = new_ledger(method.system.states, variables, stages)
    course.probe_errors = new_ledger(method.system.states, variables, stages)
    course.nodes = method.nodes
    course.fitting = method.fitting
    course.coefficients = np.empty((variables, stages))
    return course


@kernel
def set_out(course: Course, start: Array, length: float, may_excuse: bool) -> None:
    course.may_excuse = may_excuse
    course.is_noisy = False
    course.rejections = 0
    course.steps = 0
    clear(course.state_errors)
    clear(course.probe_errors)
    course.length = length
    course.time = 0.0
    course.point.fill(0.0)
    copy(start, course.point)
    course.reach.fill(0.0)
    set_identity(course.S)
    smallest = 1.0
    for value in start:
        if value != 0.0:
            smallest = min(smallest, max(abs(value), _ROUNDING))
    for j in range(len(course.peaks)):
        course.peaks[j] = abs(course.point[j])
        course.probe[j, 0] = (course.peaks[j] or smallest) * (0.5 + (j * _GOLDEN) % 1.0)
        course.probe_peaks[j] = course.probe[j, 0]


@kernel
def attempt(trial: Trial, course: Course, h: float) -> bool:
    """Whether Newton's method solves the step and its halves. The whole step gives the guesses for those."""
    is_solved = trial.is_rejected and trial.first.h == h
    trial.is_rejected = False
    if is_solved:
        trial.whole, trial.first = trial.first, trial.whole
    whole = trial.whole
    whole.tolerance = _NEWTON_NEAR_A_ROOT if trial.is_near_a_root else NEWTON_TOLERANCE
    travel = 0.0 if trial.is_near_a_root else _NEWTON_OF_TRAVEL * _strictness(course)
    whole.travel_tolerance = _WHOLE_STEP_LATITUDE * travel
    if course.is_noisy:
        set_noise(trial, course, h)
    else:
        whole.noise.fill(0.0)
    if not is_solved:
        begin(whole, course.point, h)
        if not converge(whole):
            course.is_noisy = True
            return False
    fit(whole, course.fitting, course.coefficients)
    start = course.point
    offset = 0.0
    for half in (trial.first, trial.second):
        half.tolerance = whole.tolerance
        half.travel_tolerance = travel
        begin(half, start, 0.5 * h)
        for i in range(len(course.nodes)):
            interpolate(whole, course.coefficients, offset + 0.5 * course.nodes[i], half.V[i])
        if not converge(half):
            begin(half, start, 0.5 * h)  # the polynomial can leave the model's domain
            if not converge(half):
                course.is_noisy = True
                return False
        start = half.V[-1]
        offset = 0.5
    return True


@kernel
def _strictness(course: Course) -> float:
    """A factor on the tolerances. Errors add up over many steps, and a derivative's can be much amplified."""
    if len(course.nodes) < 3:  # at a low order that would take too long
        return 1.0
    return max(1.0 / (1.0 + (course.steps / _FEW_STEPS) ** 2), _MOST_STRICTNESS)


@kernel
def set_noise(trial: Trial, course: Course, h: float) -> None:
    """How far rounding in f and g moves each unknown in a step. No tolerance can ask for less."""
    system = trial.whole.system
    program = system.program
    ranges = trial.ranges
    point = course.point
    noise = trial.whole.noise
    outputs = trial.outputs
    execute(program, trial.first.registers, point, outputs)
    copy(point, ranges.input_low)
    copy(point, ranges.input_high)
    enclose(program, ranges, _ROUNDING)
    for e in range(program.size):
        noise[e] = ranges.high[e] - ranges.low[e]
    damping = np.zeros(program.size)
    for entry in range(len(program.rows)):
        e = program.rows[entry]
        j = program.columns[entry]
        slope = abs(outputs[program.size + entry])
        if system.is_unknown[j]:
            noise[e] += _ROUNDING * slope * abs(point[j])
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
            if j < system.states and e != j and _TOLERANCE * abs(point[j]) < shifts[place]:
                total[e] += abs(outputs[program.size + entry]) * shifts[place]
        for e in range(program.size):
            shift = total[e] / (damping[e] + (1.0 / h if e < system.states else 0.0))
            shifts[system.equation_place[e]] = shift if math.isfinite(shift) else 0.0
    for e in range(program.size):
        noise[e] = _NOISE_FACTOR * shifts[system.variable_place[system.unknowns[e]]]


@kernel
def error_of(trial: Trial, course: Course) -> float:
    """The largest error of a state or a derivative, as a multiple of what is allowed."""
    h = trial.whole.h
    steps_left = 0
    if course.may_excuse:
        steps_left = int(min((course.length - course.time) / h - 0.5, _MANY))
    _compare_states(trial, course)
    error = excess_after_fading(course.state_errors, trial.whole, steps_left)
    if error > 1.0:
        course.rejections += 1
        course.is_noisy |= course.rejections >= _SUSPICIOUS_REJECTIONS
        for i in range(len(course.reach)):
            course.reach[i] = max(course.reach[i], min(abs(trial.whole.V[-1, i]), abs(trial.second.V[-1, i])))
        return error
    _compare_probes(trial, course)
    if h < _PROBE_CUTOFF * course.length:
        course.probe_errors.is_excused = False
        return error
    return max(error, excess_after_fading(course.probe_errors, trial.whole, steps_left))


@kernel
def _compare_states(trial: Trial, course: Course) -> None:
    whole = trial.whole.V[-1]
    halves = trial.second.V[-1]
    noise = trial.whole.noise
    ledger = course.state_errors
    tolerance = _TOLERANCE * _strictness(course)
    for i in range(len(course.reach)):
        before = abs(course.point[i])
        scale = max(abs(halves[i]), _OF_START * before, _OF_PEAK * course.peaks[i], TINY)
        if course.peaks[i] < _OF_REACH * course.reach[i]:
            scale = max(scale, _OF_REACH * course.reach[i])
        ledger.error[i, 0] = whole[i] - halves[i]
        ledger.allowed[i] = tolerance * scale + noise[i]
        ledger.decay[i] = scale / max(scale, before)


@inlined
def _compare_probes(trial: Trial, course: Course) -> None:
    whole = course.probe_whole
    halves = course.probe_halves
    ledger = course.probe_errors
    _copy_matrix(course.probe, whole)
    _copy_matrix(course.probe, halves)
    carry(trial.whole, whole, course.probe_right)
    carry(trial.first, halves, course.probe_right)
    carry(trial.second, halves, course.probe_right)
    for i in range(len(course.reach)):
        ledger.error[i, 0] = whole[i, 0] - halves[i, 0]
        ledger.allowed[i] = _PROBE_TOLERANCE * max(
            abs(halves[i, 0]), _PROBE_OF_PEAK * course.probe_peaks[i], TINY
        )


@kernel
def has_paid(course: Course) -> bool:
    """Whether the errors that were excused have faded."""
    states = course.state_errors
    probe = course.probe_errors
    return max(excess(states, states.debt, 0), excess(probe, probe.debt, 0)) <= 1.0


@kernel
def _copy_matrix(source: Array, target: Array) -> None:
    for i in range(len(source)):
        for c in range(source.shape[1]):
            target[i, c] = source[i, c]


@kernel
def accept(trial: Trial, course: Course) -> None:
    """Move to the end of the trial, after `error_of`."""
    is_euler = len(course.nodes) == 1
    S = course.S
    if S.shape[1]:
        if is_euler:
            _copy_matrix(S, course.S_whole)
            carry(trial.whole, course.S_whole, course.right)
        carry(trial.first, S, course.right)
        carry(trial.second, S, course.right)
    _copy_matrix(course.probe_halves, course.probe)
    book(course.state_errors, trial.whole)
    book(course.probe_errors, trial.whole)
    point = course.point
    copy(trial.second.V[-1], point)
    if is_euler:  # the errors of its many steps would add up, so take out their leading term (Richardson)
        for i in range(len(course.reach)):
            point[i] += point[i] - trial.whole.V[-1, i]
            for c in range(S.shape[1]):
                S[i, c] += S[i, c] - course.S_whole[i, c]
    course.time += trial.whole.h
    course.steps += 1
    for j in trial.whole.system.unknowns:
        course.peaks[j] = max(course.peaks[j], abs(point[j]))
        course.probe_peaks[j] = max(course.probe_peaks[j], abs(course.probe[j, 0]))
