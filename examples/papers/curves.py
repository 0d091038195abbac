"""Curves of a solve against processor time."""

import time
from typing import Any, NamedTuple

import numpy as np

import mfkit


class Curve(NamedTuple):
    """What was measured after each iteration, the processor seconds until then, and the result."""

    values: np.ndarray
    seconds: np.ndarray
    result: Any


def traced(problem, solver, measure, seconds=np.inf, stop=None, **options) -> Curve:
    """Solve for so much processor time, or until `stop` says so of the values so far.

    `measure` gets the solver's state after each iteration, and its own time is not counted.
    """
    mfkit.solve(problem, solver, **options | {"max_iter": 2})  # compiles the kernels
    values, times, began = [], [], time.process_time()

    def record(state):
        nonlocal began
        times.append((now := time.process_time()) - began)
        values.append(measure(state))
        began += time.process_time() - now
        return times[-1] >= seconds or (stop is not None and stop(values))

    result = mfkit.solve(problem, solver, callback=record, **{"max_iter": 10**7} | options)
    return Curve(np.array(values), np.array(times), result)


def mean_at(curves, seconds):
    """Return the mean of several (times, values) after so many seconds.

    Each curve counts with the last value that it had by then, also after it has ended.
    """
    at = [values[np.searchsorted(times, seconds, "right") - 1] for times, values in curves]
    return np.mean(at, axis=0)
