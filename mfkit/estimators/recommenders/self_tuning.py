"""The Bayesian model behind ``MatrixCompletion(n_components="auto")``."""

import dataclasses
from typing import Any

import numpy as np

from mfkit.data.base import Data
from mfkit.estimators.factor_model import OfNewRows
from mfkit.problems import Bayesian, Factor, Term
from mfkit.problems.terms.expressions import Expression
from mfkit.support.arrays import Array
from mfkit.support.errors import Topic, expecting


def completion_model(shape: tuple[int, int], rank: int, offsets: bool, noise: str) -> Expression:
    """Return ``left @ right``, plus offsets. Rows get one only if the columns share their units."""
    model = Factor("left", (shape[0], rank)) @ Factor("right", (rank, shape[1]))
    if offsets:
        model = model + Factor("column_offsets", (1, shape[1]))
    return model + Factor("row_offsets", (shape[0], 1)) if offsets and noise == "term" else model


def completion_problem(data: Data, rank: int, offsets: bool, noise: str) -> Bayesian:
    """Return the problem of that model."""
    with expecting(Topic.EMPTY_LINES):
        return Bayesian(
            OfNewRows([Term(data, completion_model(data.shape, rank, offsets, noise))]), noise
        )


def noise_of(data: Data) -> str:
    """Ratings, which are mostly missing and all on one scale, share one noise variance."""
    units = completion_problem(data, 1, True, "column")._evidence.units[1]
    return "term" if data.known_share < 0.5 and units.max() < 16 * units.min() else "column"


def as_pair(
    factors: Any, rank: int, row_centre: float, column_centre: float
) -> tuple[Array, Array]:
    """Return two factors with the used components, and then the centred offsets as two more."""
    left, right = np.ones_like(factors.left[:, :1]), np.ones_like(factors.right[:1])
    rows = getattr(factors, "row_offsets", 0 * left) - row_centre
    columns = getattr(factors, "column_offsets", 0 * right) - column_centre
    return np.hstack([factors.left[:, :rank], rows, left]), np.vstack(
        [factors.right[:rank], right, columns]
    )


def with_newcomers(result: Any) -> Any:
    """Return a result with one more row and one more column, of which only the priors are known."""
    factors, saved = result.factors._asdict(), dict(result.posterior)
    for name, x in factors.items():
        basis, spreads, prior = (saved[f"{part}/{name}"] for part in ("basis", "spreads", "prior"))
        wide = np.median(saved[f"units/{name}"]) / (basis.T**2 @ (1 / prior[:, 0]))
        saved[f"spreads/{name}"] = np.c_[spreads, wide]
        factors[name] = np.pad(
            x, [(0, 1), (0, 0)] if saved[f"turned/{name}"][0] else [(0, 0), (0, 1)]
        )
    saved["noise/0"] = np.append(saved["noise/0"], np.median(saved["noise/0"]))
    return dataclasses.replace(result, factors=result.factors._replace(**factors), posterior=saved)
