"""Problems state traits, parts state which they require, and one function matches them."""

import enum
from collections.abc import Collection
from typing import Any

from mfkit.support.errors import UnsupportedError


class Trait(enum.Enum):
    """What a problem has in its `traits`, or a block in `Problem.block_traits`.

    The value is how a refusal names the trait. The comment says what it promises.
    """

    #: `loss_model` works, so updates can be alternated.
    BLOCK_MODELS = "a model of each block"
    #: `with_slack` works.
    SLACK = "a slack, which needs a loss of bounded curvature"
    #: The attributes of `TwoFactorProblem`: `fit`, `data`, `rank`, `pull` and `tied`.
    TWO_FACTORS = "two factors"
    #: Two factors whose `fit` has a `target_norm`.
    LEAST_SQUARES = "least squares on complete data"
    #: `row_batches`, as of a `Factorization` of data in this process.
    ROW_BATCHES = "rows that can be taken in batches"
    #: Two factors of one shape that a coupling holds together, as in `SymmetricFactorization`.
    COUPLING = "two coupled factors, as in a SymmetricFactorization"
    #: Two factors whose product's positive part fits the data.
    RECTIFIED = "the loss of a ReLUFactorization"
    #: `sites`, `sources`, `l2` and the blocks of a `HeterogeneousFactorization`.
    SOURCES = "the sources of a HeterogeneousFactorization"
    #: Sources whose unique components are orthogonal to the shared ones, with no penalty but `l2`.
    ORTHOGONAL_SOURCES = "orthogonal sources with no regularizer but l2"
    #: `gradients`, as of `Autoencoding`.
    NETWORK = "the network of an autoencoder"
    #: Some loss is defined only for nonnegative predictions.
    POSITIVE_LOSS = "a loss of nonnegative predictions"
    #: The models' `gradient_parts` are sums of powers of the entries, within `power_range`.
    POWER_LAW = "a beta divergence of nonnegative data and factors"
    #: Nothing known sets the size of the fit, so only the start says what is small.
    ZERO_DATA = "data that is all zero"

    #: Of a block: its model's `quadratic` has one Gram matrix, which follows the true curvature.
    SHARED_GRAM = "a Gram matrix that all columns share"
    #: Of a block: as `SHARED_GRAM`, with a Gram matrix for each column.
    COLUMN_GRAMS = "a Gram matrix for each column"
    #: Of a block: those Gram matrices are the ones of the model's `transposed`.
    TRANSPOSED = "Gram matrices across its components"
    #: Of a block: its model is a `TwoSidedModel`.
    TWO_GRAMS = "a Gram matrix on each side"


def missing_traits(part: Any, traits: Collection[Trait]) -> str:
    """Name what `part` requires and `traits` lacks, or return "" if it lacks nothing."""
    return " and ".join(trait.value for trait in part.requires if trait not in traits)


def check_requirements(part: Any, problem: Any) -> None:
    """Refuse a problem that lacks a trait which `part` lists in its `requires`."""
    if missing := missing_traits(part, problem.traits):
        raise UnsupportedError(
            f"{type(part).__name__} needs {missing}, which this {type(problem).__name__} lacks."
        )
