"""Problems state traits and offer views, parts say which they require, and this matches them."""

import dataclasses
import enum
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

from mfkit.support.errors import UnsupportedError


class Trait(enum.Enum):
    """A property that a problem or a block declares, and that a part may list in `requires`.

    A problem declares its own in `Problem.traits`. The last four are those of a block, and come
    from `Problem.block_traits`. A member's value is what error messages call it.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.core import Trait
    >>> Trait.LEAST_SQUARES in mfkit.Factorization(np.eye(3), 2).traits
    True
    """

    BLOCK_MODELS = "a model of each block"
    """The problem defines `loss_model`, so that `Alternating` can run updates on it."""
    SLACK = "a slack, which needs a loss of bounded curvature"
    """The problem defines `with_slack`."""
    TWO_FACTORS = "two factors"
    """The loss is that of one product of the two blocks. Its view is `Bilinear`."""
    LEAST_SQUARES = "least squares on complete data"
    """The problem has two factors, and its `fit` has a `target_norm`."""
    ROW_BATCHES = "rows that can be taken in batches"
    """`Bilinear.row_batches` is on offer, as it is unless the data is on Dask."""
    COUPLING = "two coupled factors, as in a SymmetricFactorization"
    """A coupling holds two factors of one shape together. Its view is `Coupling`."""
    RECTIFIED = "the loss of a ReLUFactorization"
    """The positive part of the product of two factors is fitted to the data."""
    SOURCES = "the sources of a HeterogeneousFactorization"
    """The problem has the blocks of a `HeterogeneousFactorization`. Its view is `SharedSources`."""
    ORTHOGONAL_SOURCES = "orthogonal sources with no regularizer but l2"
    """Unique components must be orthogonal to the shared ones, and the only penalty is `l2`."""
    NETWORK = "the network of an autoencoder"
    """The blocks are the parameters of a network. Its view is `Network`."""
    EVIDENCE = "the evidence bound of a Bayesian problem"
    """The blocks describe a posterior. Its view is `Evidence`."""
    PRODUCTS = "a product of two factors"
    """Some term with data has a product of two factors, which the singular starts need."""
    SQUARED_LOSS = "the squared loss in every term"
    """Every loss is the squared one, with or without weights and gaps."""
    BALANCING = "factors under L2 alone that can be mixed without changing a prediction"
    """Its view is `Balancing`."""
    TERMS = "a loss that is a sum of terms"
    """All blocks can move at once. Its view is `Linearization`."""
    TIED_BLOCKS = "blocks that a term or a known array ties together"
    """Steps on one block at a time may crawl, so the check of convergence moves them all."""
    POSITIVE_LOSS = "a loss of nonnegative predictions"
    """Some loss is defined only for nonnegative predictions."""
    POWER_LAW = "a beta divergence of nonnegative data and factors"
    """Multiplicative updates apply, and the problem's `power_range` gives their exponents."""
    ZERO_DATA = "data that is all zero"
    """All data is zero, so the error can be called small only in comparison with the start's."""

    SHARED_GRAM = "a Gram matrix that all columns share"
    """The block model's `quadratic` has one Gram matrix, which reflects the true curvature."""
    COLUMN_GRAMS = "a Gram matrix for each column"
    """The block model's `quadratic` has such a Gram matrix for each column."""
    TRANSPOSED = "Gram matrices across its components"
    """`SHARED_GRAM` or `COLUMN_GRAMS` holds for the block model's `transposed`, not for itself."""
    COUNTS = "a Kullback-Leibler or negative binomial loss, on data in memory"
    """The block model offers `counts`, and any other term of the block has a bounded curvature."""
    TWO_GRAMS = "a Gram matrix on each side"
    """The block model is a `TwoSidedModel`."""


@dataclass(frozen=True)
class View:
    """The base of views: small typed records of what a part may read of a problem.

    A part lists a view in its `requires`, gets it from `required`, and reads nothing else but what
    `Problem` declares. A problem offers a view by stating one of the view's `traits` and having an
    attribute for each field that has no default, or by overriding `Problem.view`.

    Attributes
    ----------
    traits : tuple of Trait
        Any of these promises the view. Messages name the first.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit.problems import Bilinear, Coupling
    >>> problem = mfkit.Factorization(np.ones((4, 3)), 2)
    >>> problem.view(Bilinear).fit.data.shape, problem.view(Coupling)
    ((4, 3), None)
    """

    traits: ClassVar[tuple[Trait, ...]]

    @classmethod
    def of(cls, problem: Any) -> Self | None:
        """Read the view from a problem's attributes, or return None if it has none.

        Parameters
        ----------
        problem : Problem
            Any problem. Parts call `Problem.view`, whose default this is.
        """
        if not any(trait in problem.traits for trait in cls.traits):
            return None
        found = {x.name: getattr(problem, x.name, x.default) for x in dataclasses.fields(cls)}
        return None if any(x is dataclasses.MISSING for x in found.values()) else cls(**found)

    @classmethod
    def required(cls, problem: Any) -> Self:
        """Return a problem's view, or raise `UnsupportedError` if it has none.

        Parameters
        ----------
        problem : Problem
            Any problem.
        """
        view: Self | None = problem.view(cls)
        if view is None:
            raise UnsupportedError(f"this {type(problem).__name__} lacks {cls.traits[0].value}.")
        return view


#: What a part lists in its `requires`.
Requirements: TypeAlias = tuple[Trait | type[View], ...]


def in_words(needs: Iterable[Trait | type[View]]) -> str:
    """Name some traits and views, for a message."""
    return " and ".join((x if isinstance(x, Trait) else x.traits[0]).value for x in needs)


def missing_traits(part: Any, problem: Any, of_block: Collection[Trait] = ()) -> str:
    """Name what `part` requires and neither `problem` nor its block has, or return ""."""
    traits = {*problem.traits, *of_block}
    return in_words(
        need
        for need in part.requires
        if not (need in traits if isinstance(need, Trait) else problem.view(need))
    )


def check_requirements(part: Any, problem: Any) -> None:
    """Refuse a problem that lacks a trait or a view which `part` lists in its `requires`."""
    if missing := missing_traits(part, problem):
        raise UnsupportedError(
            f"{type(part).__name__} needs {missing}, which this {type(problem).__name__} lacks."
        )
