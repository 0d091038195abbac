"""What the scripts that produce the docs' figures share."""

import math
import resource
import sys
import time

import numpy as np


def table(header, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def timed(function, *arguments, **options):
    """Return what the call returns, and its seconds."""
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def seconds_to(result, error):
    """Return when a run first reached a relative error, or infinity."""
    reached = np.flatnonzero(result.history.relative_error <= error)
    return result.history.time[reached[0]] if len(reached) else math.inf


def peak_megabytes():
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak * (1 if sys.platform == "darwin" else 1024) / 1e6)
