"""The block of a factor, from the regularizer and the known entries that a user gives for it."""

import math
from typing import Any

import numpy as np

from mfkit.core.block import Block, as_regularizer
from mfkit.core.regularizer import add
from mfkit.data.intake.pins import as_pinned
from mfkit.regularizers.entrywise import Box
from mfkit.support.errors import InfeasibleError


def factor_block(
    name: str,
    shape: tuple[int, int],
    turned: bool,
    regularizer: Any,
    fixed: Any,
    dtype: np.dtype[Any],
) -> Block:
    """Return a block of the `shape` (rank, length), whose factor is its transpose if `turned`."""
    given = as_regularizer(name, regularizer)
    known = as_pinned(name, {} if fixed is None else fixed, shape, dtype, turned)
    pinned = {k: x for k, x in known.items() if not np.isnan(x).any()}
    try:
        own = given.placed(shape, turned)
    except ValueError as error:
        raise ValueError(f"for {name!r}, {error}") from None
    gapped = [x for k, x in known.items() if k not in pinned]
    if np.isfinite(gapped).any():  # a single known entry is one whose two bounds are equal
        entries = np.array([known.get(k, np.full(shape[1], np.nan)) for k in range(shape[0])])
        own += Box(*(np.where(np.isnan(entries), far, entries) for far in (-math.inf, math.inf)))
    if 0 < len(pinned) < shape[0]:
        free = np.setdiff1d(np.arange(shape[0]), list(pinned))
        own = add(term.restricted(0, free) or term for term in own.terms)
    block = Block(name, shape, own, pinned=pinned)
    if list(map(id, own.terms)) != list(map(id, given.terms)) or known.keys() != pinned.keys():
        vars(block)["_origin"] = given, known
        form = block.entry_form
        if form and not block.fixed and np.any(form.low > form.high):
            raise InfeasibleError(
                f"for {name!r}, the bounds and the known entries contradict each other."
            )
    return block


def given_regularizer(block: Block) -> Any:
    """Return the regularizer from which `factor_block` would build a block again."""
    return block._origin[0] if block._origin else block.whole_regularizer


def fixed_argument(blocks: tuple[Block, ...]) -> dict[str, Any]:
    """Return the ``fixed=`` that gives `blocks` their known entries."""
    known = {x.name: dict(x._origin[1] if x._origin else x.pinned) for x in blocks}
    return {name: each for name, each in known.items() if each}
