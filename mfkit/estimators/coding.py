"""New rows against known components: the solve behind every `transform`."""

import math
from collections.abc import Callable

import numpy as np

from mfkit.core import Alternating, FirstOf, Point, QuadraticModel, Update, epsilon
from mfkit.core.discovery import registry
from mfkit.core.run.driver import WINDOW, State
from mfkit.core.run.result import Result, uninterrupted
from mfkit.core.run.solve import solve
from mfkit.losses import Squared
from mfkit.problems import TwoFactorProblem


def encode(problem: TwoFactorProblem) -> Result:
    """Solve a problem whose right factor is fixed, tightly and with no randomness."""
    left, right = problem.blocks
    data, components = problem.data, right.fill(np.empty((0, right.shape[1]), problem.data.dtype))
    # Each row starts at its own best multiple of the sum of the components.
    ones = np.ones(left.shape, data.dtype)
    fit = QuadraticModel(Point([components]).gram(0), data.cross(0, components))
    scale = np.maximum(fit.cross.sum(axis=0), 0) / (fit.gram.sum() or 1.0)
    start = (scale * ones).T, components
    exact = Alternating(FirstOf("anls", "accelerated-gradient"))
    # With bounded curvature that is not the true one, exact steps crawl without momentum.
    crawls = problem.fit.shares_gram and problem.fit.target_norm is None
    solver = "auto" if crawls or left.closed_form is None or not left.regularizer.convex else exact
    tol = epsilon(data.dtype) ** 0.6
    # Least squares is solved by one step, so there is no need to wait for ten flat ones.
    anls = registry.resolve("updates", "anls", Update, "an update")
    at_once = isinstance(problem.fit.loss, Squared) and anls.accepts(problem, left.movable)
    stop = _first_flat_step(tol / WINDOW) if at_once and solver is exact else None
    return uninterrupted(solve(problem, solver, init=start, tol=tol, max_iter=500, callback=stop))


def _first_flat_step(tol: float) -> Callable[[State], bool]:
    objectives = [math.inf]

    def stop(state: State) -> bool:
        objectives.append(state.objective)
        return objectives[-2] - objectives[-1] <= tol * objectives[-1]

    return stop
