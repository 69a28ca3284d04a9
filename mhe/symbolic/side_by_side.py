"""A program run at several points at once, one in each lane of the processor's vectors.

An interpreter spends most of its time on finding out what to do next. Here that is done once for all lanes.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper
from arrival_mhe.qp.riccati.lanes import LANES, load, store
from arrival_mhe.symbolic.graph import Op
from arrival_mhe.symbolic.program import Program, apply, look_up

_ONES = np.ones(LANES)


@lean_helper
def execute_lanes(program: Program, registers: Array, inputs: Array, outputs: Array, lanes: int) -> None:
    """As `execute`, on arrays with a column for each lane. Only the first `lanes` get a meaning.

    Zero times infinity is NaN here, in a derivative too.
    """
    instructions = program.instructions
    for k in range(len(instructions)):
        instruction = instructions[k]
        operation = instruction["operation"]
        target = instruction["target"]
        first = instruction["first"]
        second = instruction["second"]
        if operation == Op.MUL:
            store(registers[target], 0, load(registers[first], 0) * load(registers[second], 0))
        elif operation == Op.ADD:
            store(registers[target], 0, load(registers[first], 0) + load(registers[second], 0))
        elif operation == Op.SUB:
            store(registers[target], 0, load(registers[first], 0) + -1.0 * load(registers[second], 0))
        elif operation == Op.NEG:
            store(registers[target], 0, -1.0 * load(registers[first], 0))
        elif operation == Op.SQ:
            store(registers[target], 0, load(registers[first], 0) * load(registers[first], 0))
        elif operation == Op.TWICE:
            store(registers[target], 0, 2.0 * load(registers[first], 0))
        elif operation == Op.CONST:
            store(registers[target], 0, instruction["constant"] * load(_ONES, 0))
        elif operation == Op.INPUT:
            store(registers[target], 0, load(inputs[second], 0))
        elif operation == Op.OUTPUT:
            store(outputs[target], 0, load(registers[first], 0))
        elif operation == Op.SEARCH or operation == Op.ENTRY:
            for lane in range(lanes):
                registers[target, lane] = look_up(operation, program.tables, second, registers[first, lane])
        else:
            for lane in range(lanes):
                registers[target, lane] = apply(operation, registers[first, lane], registers[second, lane])
