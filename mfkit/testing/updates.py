"""The check of an update."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Problem,
    Trait,
    Update,
    norm,
    resolve,
)
from mfkit.core.discovery.matching import in_words
from mfkit.core.run.stationarity import stationarity
from mfkit.core.update import takes
from mfkit.problems import CoupledFactorization, Factor, Factorization, Term
from mfkit.regularizers import L0, L1, L2, Box, GroupLasso, NonNegative, OnManifold, Simplex, TopK
from mfkit.testing.comparisons import require


def check_update(update: Update) -> None:
    """Check that an update descends to the minimum, on each kind of block that it accepts.

    It is tried under many regularizers, with and without missing entries. As in a solve, it gets
    only blocks that have the traits which it `requires`.

    Parameters
    ----------
    update : Update
        The update.

    Raises
    ------
    AssertionError
        With what is wrong, and under which regularizer.

    Examples
    --------
    >>> import mfkit
    >>> from mfkit.testing import check_update
    >>> class Idle(mfkit.core.Update):
    ...     def apply(self, model, block, x, state):
    ...         return x
    >>> check_update(Idle())
    Traceback (most recent call last):
    AssertionError: Idle(): it stops short of a minimum under NonNegative().
    """
    update = resolve("updates", update, Update, "update")
    random, accepted = np.random.default_rng(0), False
    for problem, where in _problems(update, random):
        if takes(update, problem, problem.blocks[0]):
            accepted = True
            _check_descent(update, problem, where, random)
    needs = f"; it requires {in_words(update.requires)}" if update.requires else ""
    require(accepted, update, f"it accepts none of the blocks that were tried{needs}")


def _problems(update: Update, random: np.random.Generator) -> Iterator[tuple[Problem, str]]:
    """Yield problems in which only the first block moves, each with its words for a message."""
    from pymanopt.manifolds import Stiefel

    data, known = random.random((7, 12)), random.random((3, 12)) * (random.random((3, 12)) < 0.6)
    gapped = np.where(random.random(data.shape) < 0.2, np.nan, data)
    kinds = [NonNegative(), NonNegative() + L1(0.2), L2(0.3), L1(0.2), Box(0.1, 0.4), Simplex()]
    kinds += [OnManifold(Stiefel(7, 3)) + L1(0.05), GroupLasso(0.3, per="embedding"), TopK(3)]
    kinds += [Simplex(per="embedding"), NonNegative() + L0(0.02)]
    for given, gaps in ((data, ""), (gapped, " with missing entries")):
        for kind in kinds:
            yield (
                Factorization(given, 3, left=kind, fixed={"right": known}),
                f"under {kind!r}{gaps}",
            )
    for kind in kinds[:2] if Trait.POSITIVE_LOSS in update.requires else ():
        options: Any = {"fixed": {"right": known + 0.1}, "loss": "kullback-leibler"}
        yield Factorization(data, 3, left=kind, **options), f"under {kind!r} on counts"
    for kind in kinds if Trait.TWO_GRAMS in update.requires else ():
        model = (np.eye(9, 7) + 0.1) @ Factor("middle", (7, 3), regularizer=kind) @ known
        problem = CoupledFactorization([Term(random.random(model.shape), model)])
        yield problem, f"under {kind!r} on a middle factor"


def _check_descent(update: Update, problem: Problem, where: str, random: Any) -> None:
    block = problem.blocks[0]
    point = problem.start([random.random(b.shape) for b in problem.blocks], random)
    model, x, state = problem.model(point, 0), point[0], update.init(problem, block)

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
