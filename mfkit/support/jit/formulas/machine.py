"""The one compiled kernel that runs every formula, so that no formula waits for a compiler."""

import math
from typing import Any

import numpy as np

from mfkit.support.arrays import Array
from mfkit.support.jit.elementary import exp, expm1, log, log1p
from mfkit.support.jit.kernels import inline, kernel

# Every step of a formula has a register of this many entries. They stay in the first-level cache.
_LENGTH = 256
# A formula of more steps than this is left to NumPy.
_MOST_STEPS = 2000
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "maximum", "minimum", "less", "less_equal"),
    *("equal", "where", "absolute", "sign", "sqrt", "exp", "expm1", "log", "log1p", "copysign"),
    *("power", "sin", "cos", "arctan", "round"),
)
(_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _MAXIMUM, _MINIMUM, _LESS, _LESS_EQUAL) = range(8)
(_EQUAL, _WHERE, _ABSOLUTE, _SIGN, _SQRT, _EXP, _EXPM1, _LOG, _LOG1P, _COPYSIGN) = range(8, 18)
(_POWER, _SIN, _COS, _ARCTAN, _ROUND) = range(18, 23)


class Tape:
    """The steps of a formula in the array `x`, each of which fills the register of its position.

    A step is ``("number", value)``, ``("array", position)``, or one of the `OPERATIONS` followed by
    the registers that it reads. Truth is 1 and falsehood 0.
    """

    def __init__(self, x: Array, known: Array) -> None:
        self.arrays = [x, known]
        self.steps: list[tuple[Any, ...]] = []
        self._registers: dict[tuple[Any, ...], int] = {}

    def add(self, *step: Any) -> int:
        """Return the register of a step. A step that is repeated runs once."""
        if step not in self._registers:
            if len(self.steps) == _MOST_STEPS:
                raise TypeError("the formula is too long")
            self._registers[step] = len(self.steps)
            self.steps.append(step)
        return self._registers[step]

    def add_array(self, array: Array) -> int:
        """Return the register of an array, which must broadcast against `x`."""
        x, known = self.arrays[:2]
        if array is x or (array is known and known.shape == x.shape):
            return self.add("array", 0 if array is x else 1)
        self.arrays.append(np.broadcast_to(array.copy(), x.shape))  # its owner may yet change it
        return self.add("array", len(self.arrays) - 1)

    def number(self, register: int) -> float | None:
        """Return the number in a register, or None if it holds anything else."""
        return self.steps[register][1] if self.steps[register][0] == "number" else None


def run(tape: Tape, result: int) -> Array:
    """Return the entries of the register `result`, by running the steps that it depends on."""
    needed, steps, arrays, numbers = {result}, [], {}, np.zeros(result + 1)
    for register in range(result, -1, -1):
        name, *operands = tape.steps[register]
        if name == "number":
            numbers[register] = operands[0]
        elif name == "array" and register in needed:
            arrays[register] = tape.arrays[operands[0]]
        elif register in needed:
            steps.append([OPERATIONS.index(name), register, *(3 * operands)[:3]])
            needed.update(operands)
    x = tape.arrays[0]
    dtype = np.result_type(x, *arrays.values())
    inputs = [np.ascontiguousarray(each, dtype).reshape(-1) for each in arrays.values()]
    # Each type of tuple costs a compilation. So pad it to one length, and make all of it read-only.
    inputs += [np.empty(0, dtype)] * (8 - len(inputs) % 8)
    for each in inputs:
        each.flags.writeable = False
    out, program = np.empty(x.shape, x.dtype), np.array(steps[::-1], np.uintp).reshape(-1, 5)
    _execute(program, numbers, np.array([*arrays], np.intp), tuple(inputs), out.reshape(-1))
    return out


@kernel
def _execute(
    steps: Array, numbers: Array, places: Array, inputs: tuple[Array, ...], out: Array
) -> None:
    """Fill the registers at `places` from `inputs`, run the steps, and copy the last to `out`."""
    r = np.repeat(numbers, _LENGTH)  # the registers, end to end
    for start in range(0, len(out), _LENGTH):
        count = min(_LENGTH, len(out) - start)
        for i in range(len(places)):
            source = inputs[i]
            for t in range(count):
                r[np.uintp(places[i] * _LENGTH + t)] = source[np.uintp(start + t)]
        for s in range(len(steps)):
            _step(steps[s], r)
        for t in range(count):
            out[np.uintp(start + t)] = r[np.uintp(len(r) - _LENGTH + t)]


@inline
def _step(step: Array, r: Array) -> None:
    """Write one operation on the registers at a, b and c to that at z, in a loop of its own."""
    operation, length = step[0], np.uintp(_LENGTH)  # unsigned indices let the loops be vectorized
    z, a, b, c = step[1] * length, step[2] * length, step[3] * length, step[4] * length
    if operation == _ADD:
        for t in range(length):
            r[z + t] = r[a + t] + r[b + t]
    elif operation == _SUBTRACT:
        for t in range(length):
            r[z + t] = r[a + t] - r[b + t]
    elif operation == _MULTIPLY:
        for t in range(length):
            r[z + t] = r[a + t] * r[b + t]
    elif operation == _DIVIDE:
        for t in range(length):
            r[z + t] = r[a + t] / r[b + t]
    elif operation == _MAXIMUM:
        for t in range(length):
            r[z + t] = r[a + t] if (r[a + t] > r[b + t]) | (r[a + t] != r[a + t]) else r[b + t]
    elif operation == _MINIMUM:
        for t in range(length):
            r[z + t] = r[a + t] if (r[a + t] < r[b + t]) | (r[a + t] != r[a + t]) else r[b + t]
    elif operation == _LESS:
        for t in range(length):
            r[z + t] = r[a + t] < r[b + t]
    elif operation == _LESS_EQUAL:
        for t in range(length):
            r[z + t] = r[a + t] <= r[b + t]
    elif operation == _EQUAL:
        for t in range(length):
            r[z + t] = r[a + t] == r[b + t]
    elif operation == _WHERE:
        for t in range(length):
            r[z + t] = r[b + t] if r[a + t] else r[c + t]
    elif operation == _ABSOLUTE:
        for t in range(length):
            r[z + t] = abs(r[a + t])
    elif operation == _SIGN:
        for t in range(length):
            r[z + t] = np.sign(r[a + t])
    elif operation == _SQRT:
        for t in range(length):
            r[z + t] = np.sqrt(r[a + t])
    elif operation == _EXP:
        for t in range(length):
            r[z + t] = exp(r[a + t])
    elif operation == _EXPM1:
        for t in range(length):
            r[z + t] = expm1(r[a + t])
    elif operation == _LOG:
        for t in range(length):
            r[z + t] = log(r[a + t])
    elif operation == _LOG1P:
        for t in range(length):
            r[z + t] = log1p(r[a + t])
    elif operation == _COPYSIGN:
        for t in range(length):
            r[z + t] = math.copysign(r[a + t], r[b + t])
    elif operation == _POWER:
        for t in range(length):
            r[z + t] = r[a + t] ** r[b + t]
    elif operation == _SIN:
        for t in range(length):
            r[z + t] = math.sin(r[a + t])
    elif operation == _COS:
        for t in range(length):
            r[z + t] = math.cos(r[a + t])
    elif operation == _ARCTAN:
        for t in range(length):
            r[z + t] = math.atan(r[a + t])
    elif operation == _ROUND:  # to float32
        for t in range(length):
            r[z + t] = np.float32(r[a + t])
