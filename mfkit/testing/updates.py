"""The check of an update."""

from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Update,
    norm,
)
from mfkit.core.run.stationarity import stationarity
from mfkit.problems import Factorization
from mfkit.regularizers import L1, L2, Box, GroupLasso, NonNegative, OnManifold, Simplex, TopK
from mfkit.testing.comparisons import require


def check_update(update: Update) -> None:
    """Check that, on each kind of block that it accepts, `update` descends to the minimum."""
    from pymanopt.manifolds import Stiefel

    random, accepted = np.random.default_rng(0), False
    data, known = random.random((7, 12)), random.random((3, 12)) * (random.random((3, 12)) < 0.6)
    gapped = np.where(random.random(data.shape) < 0.2, np.nan, data)
    kinds = [NonNegative(), NonNegative() + L1(0.2), L2(0.3), L1(0.2), Box(0.1, 0.4), Simplex()]
    kinds.append(OnManifold(Stiefel(7, 3)) + L1(0.05))
    for given in (data, gapped):
        for regularizer in (*kinds, GroupLasso(0.3, per="embedding"), TopK(3)):
            problem = Factorization(given, 3, left=regularizer, fixed={"right": known})
            if update.accepts(problem, problem.blocks[0]):
                accepted = True
                _check_descent(update, problem, random)
    require(accepted, update, "it accepts none of the blocks that were tried")


def _check_descent(update: Update, problem: Factorization, random: Any) -> None:
    block = problem.blocks[0]
    point = problem.start([random.random(b.shape) for b in problem.blocks], random)
    model, x, state = problem.model(point, 0), point[0], update.init(problem, block)
    where = f"under {block.regularizer!r}" + " with missing entries" * (not problem.data.complete)

    def cost(z: Array) -> float:
        return model.value(z) + block.penalty(z)

    first = cost(x)
    for _ in range(400):
        before, previous = x.copy(), x
        x = update.apply(model, block, previous, state)
        require(np.array_equal(previous, before), update, f"it changed its argument {where}")
        require(np.shape(x) == before.shape, update, f"it returned shape {np.shape(x)} {where}")
        require(np.isfinite(cost(x)), update, f"it returned NaN or an infeasible point {where}")
        require(cost(x) <= first + 1e-9, update, f"it raised the objective {where}")
        if norm(x - before) <= 1e-9:
            break
    point = point.replace(0, x)
    require(
        stationarity(problem, point, 0.0)
        <= 1e-5 * (1 + abs(first)) / problem.evaluate(point).objective,
        update,
        f"it stops short of a minimum {where}",
    )
