"""Choose the strength of an L2 penalty by how well a fit predicts held-out entries."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from mfkit.analysis.holdout import held_out_error, hold_out
from mfkit.core.run.result import Result, Status
from mfkit.data import Data
from mfkit.losses import Squared
from mfkit.support.errors import Topic, expecting

# The search divides the strength by at least this factor in a step, and takes at most this many.
_STEP, _MOST_STEPS = 1.5, 40


def search_strength(
    data: Data,
    spread: float,
    fit: Callable[[Data, float, Result | None], Result],
    random: np.random.Generator,
) -> tuple[float, Result | None]:
    """Return the best strength, and the best fit that was tried, which can start the final one.

    `spread` is the root mean square of the known entries. ``fit(data, strength, start)`` fits
    roughly, from the result at the previous strength. The search goes from strong to weak, and ends
    after two steps in a row that gain nothing.
    """
    seen, hidden = hold_out(data, 0.1, random)
    # Begin at the spectral norm that the data would have if it were pure noise. A penalty of
    # that strength suppresses every component that does not stand out from the noise.
    counts = (seen.known_counts(side) for side in (0, 1))
    strength = spread * sum(math.sqrt(count.mean()) for count in counts)
    best: tuple[float, float, Result | None] = (math.inf, strength, None)
    result, misses, step, errors = None, 0, _STEP, dict[float, float]()
    with expecting(Topic.EMPTY_LINES):  # the final fit warns of empty lines, once
        for _ in range(_MOST_STEPS if hidden.known_share else 0):
            result = fit(seen, strength, result)
            errors[strength] = error = held_out_error(hidden, result.factors, Squared())
            misses = 0 if error < 0.999 * best[0] else misses + 1
            # An error that falls about as fast as the strength means little noise, and a best
            # strength that is still far off. So the steps grow.
            step = min(step**2, 10) if error < best[0] * step**-0.7 < math.inf else _STEP
            best = min(best, (error, strength, result), key=lambda trial: trial[0])
            if result.status == Status.INTERRUPTED:
                return best[1], dataclasses.replace(best[2] or result, status=result.status)
            if misses == 2 or strength < 1e-6 * spread:
                break
            strength /= step
    return _vertex(errors, best[1]), best[2]


def _vertex(errors: dict[float, float], best: float) -> float:
    """Return the lowest point of a parabola in log strength, through `best` and its neighbours."""
    strengths = list(errors)
    if best not in strengths[1:-1]:
        return best
    around = strengths[strengths.index(best) - 1 :][:3]
    curvature, slope, _ = np.polyfit(
        np.log(around) - math.log(best), [errors[s] for s in around], 2
    )
    return best * math.exp(-slope / (2 * curvature)) if curvature > 0 else best
