"""The one compiled kernel that runs every formula, so that no formula waits for a compiler."""

import functools
import math

import numpy as np

from mfkit.support.arrays import Array
from mfkit.support.jit.elementary import exp, expm1, log, log1p
from mfkit.support.jit.formulas.rules import derivative
from mfkit.support.jit.formulas.symbols import Formula, Recording
from mfkit.support.jit.kernels import inline, kernel

# Every step of a formula has a register of this many entries. They stay in the first-level cache.
_LENGTH = 128
_NAMES = (
    *("add", "subtract", "multiply", "divide", "maximum", "minimum", "less", "less_equal"),
    *("equal", "where", "absolute", "sign", "sqrt", "exp", "expm1", "log", "log1p", "logaddexp"),
    *("power", "sin", "cos", "arctan"),
)
(_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _MAXIMUM, _MINIMUM, _LESS, _LESS_EQUAL) = range(8)
(_EQUAL, _WHERE, _ABSOLUTE, _SIGN, _SQRT, _EXP, _EXPM1, _LOG, _LOG1P, _LOGADDEXP) = range(8, 18)
(_POWER, _SIN, _COS, _ARCTAN) = range(18, 22)


def run(recording: Recording, order: int) -> Array:
    """Return the value, or a derivative, of a recording at its inputs."""
    like = recording.inputs[1]
    inputs = tuple(np.ascontiguousarray(x, like.dtype).reshape(-1) for x in recording.inputs)
    for each in inputs:  # numba types read-only arrays apart, and a tuple needs a single type
        each.flags.writeable = False
    out = np.empty(like.shape, like.dtype)
    _execute(*_program(recording.formula, order, len(inputs)), inputs, out.reshape(-1))
    return out


@functools.lru_cache(maxsize=64)
def _program(formula: Formula, order: int, inputs: int) -> tuple[Array, Array, int]:
    """Return the steps, what each register holds at first, and the register of the result.

    A step is its operation, the register that it writes, and three that it may read.
    """
    for _ in range(order):
        formula = derivative(formula)
    registers: dict[Formula, int] = {("input", i): i for i in range(inputs)}
    steps = []

    def register(part: Formula) -> int:
        if part not in registers:
            if isinstance(part, tuple):
                operands = [register(x) for x in part[1:]]
                steps.append([_NAMES.index(part[0]), len(registers), *(3 * operands)[:3]])
            registers[part] = len(registers)
        return registers[part]

    result = register(formula)
    contents = np.array([part if isinstance(part, float) else 0.0 for part in registers])
    return np.array(steps, np.intp).reshape(-1, 5), contents, result


@kernel
def _execute(
    steps: Array, contents: Array, result: int, inputs: tuple[Array, ...], out: Array
) -> None:
    registers = np.empty((len(contents), _LENGTH))
    for r in range(len(contents)):
        for t in range(_LENGTH):
            registers[r, t] = contents[r]
    for start in range(0, len(out), _LENGTH):
        count = min(_LENGTH, len(out) - start)
        for r in range(len(inputs)):
            source = inputs[r]
            for t in range(count):
                registers[r, t] = source[np.uintp(start + t)]
        for s in range(len(steps)):
            z, a = registers[steps[s, 1]], registers[steps[s, 2]]
            _step(steps[s, 0], z, a, registers[steps[s, 3]], registers[steps[s, 4]], count)
        for t in range(count):
            out[np.uintp(start + t)] = registers[result, t]


@inline
def _step(operation: int, z: Array, a: Array, b: Array, c: Array, count: int) -> None:
    """Write one operation on `a`, `b` and `c` to `z`. Each has its own loop, to be vectorized."""
    if operation == _ADD:
        for t in range(count):
            z[t] = a[t] + b[t]
    elif operation == _SUBTRACT:
        for t in range(count):
            z[t] = a[t] - b[t]
    elif operation == _MULTIPLY:
        for t in range(count):
            z[t] = a[t] * b[t]
    elif operation == _DIVIDE:
        for t in range(count):
            z[t] = a[t] / b[t]
    elif operation == _MAXIMUM:
        for t in range(count):
            z[t] = a[t] if (a[t] > b[t]) | (a[t] != a[t]) else b[t]
    elif operation == _MINIMUM:
        for t in range(count):
            z[t] = a[t] if (a[t] < b[t]) | (a[t] != a[t]) else b[t]
    elif operation == _LESS:
        for t in range(count):
            z[t] = a[t] < b[t]
    elif operation == _LESS_EQUAL:
        for t in range(count):
            z[t] = a[t] <= b[t]
    elif operation == _EQUAL:
        for t in range(count):
            z[t] = a[t] == b[t]
    elif operation == _WHERE:
        for t in range(count):
            z[t] = b[t] if a[t] else c[t]
    elif operation == _ABSOLUTE:
        for t in range(count):
            z[t] = abs(a[t])
    elif operation == _SIGN:
        for t in range(count):
            z[t] = np.sign(a[t])
    elif operation == _SQRT:
        for t in range(count):
            z[t] = np.sqrt(a[t])
    elif operation == _EXP:
        for t in range(count):
            z[t] = exp(a[t])
    elif operation == _EXPM1:
        for t in range(count):
            z[t] = expm1(a[t])
    elif operation == _LOG:
        for t in range(count):
            z[t] = log(a[t])
    elif operation == _LOG1P:
        for t in range(count):
            z[t] = log1p(a[t])
    elif operation == _LOGADDEXP:
        for t in range(count):
            z[t] = max(a[t], b[t]) + log1p(exp(-abs(a[t] - b[t]) if a[t] != b[t] else 0.0))
    elif operation == _POWER:
        for t in range(count):
            z[t] = a[t] ** b[t]
    elif operation == _SIN:
        for t in range(count):
            z[t] = math.sin(a[t])
    elif operation == _COS:
        for t in range(count):
            z[t] = math.cos(a[t])
    elif operation == _ARCTAN:
        for t in range(count):
            z[t] = math.atan(a[t])
