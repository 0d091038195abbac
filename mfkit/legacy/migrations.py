"""What the pickles of earlier releases lack, or hold in another form.

Each function takes an object that has just received its pickled attributes, and brings them up to
date. It is found by the name of the class, so that this module imports nothing that it mends.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def _two_factors(problem: Any, state: dict[str, Any]) -> None:
    if "pull" in state:
        problem.coupling_weight = state.pop("pull")


def _coupled(problem: Any, state: dict[str, Any]) -> None:
    if isinstance(state.get("_in_columns"), dict):
        problem._in_columns = [problem._in_columns[factor] for factor in problem._factors]
        problem._terms = [problem._fitted(term) for term in problem._given]
        del problem._labels


def _heterogeneous(problem: Any, state: dict[str, Any]) -> None:
    if "_made" in state:
        return
    # In 0.1 the blocks did not carry l2, and could have no other regularizer.
    shared, names = problem.blocks[0], ("shared", "unique", "scores")
    problem.names, problem.orthogonal = list(range(len(problem.shapes))), True
    problem.balance = any(source.weight != 1 for source in problem.sources.values())
    problem._regularizers = {f"{name}_regularizer": shared.regularizer for name in names}
    problem.blocks = problem._made = tuple(problem._blocks(shared.shape, dict(shared.pinned)))


def _mostly_even(data: Any, state: dict[str, Any]) -> None:
    if "gaps" in state:  # they were marked with ones
        data.exceptions = state.pop("gaps").matrix.copy()
        data.exceptions.data[:], data.usual = 0, np.ones((1, 1), data.dtype)


def _partitioned(data: Any, state: dict[str, Any]) -> None:
    if state.pop("_stored_only", False):
        vars(data).pop("stored_entries", None)
        data._part = data.stored_entries._part


def _heterogeneous_estimator(model: Any, state: dict[str, Any]) -> None:
    if "_l2" in state:  # each source's l2 over its weight
        model._weights = {i: model.l2 / l2 for i, l2 in state.pop("_l2").items() if l2}


_MIGRATIONS: dict[str, Callable[[Any, dict[str, Any]], None]] = {
    "TwoFactorProblem": _two_factors,
    "CoupledFactorization": _coupled,
    "HeterogeneousFactorization": _heterogeneous,
    "MostlyEvenData": _mostly_even,
    "PartitionedData": _partitioned,
    "HeterogeneousMF": _heterogeneous_estimator,
}


class Migrated:
    """The base of classes whose pickles are brought up to date as they are loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        getattr(super(), "__setstate__", vars(self).update)(state)
        for owner in type(self).__mro__:
            if owner.__module__.startswith("mfkit.") and owner.__name__ in _MIGRATIONS:
                _MIGRATIONS[owner.__name__](self, vars(self))
