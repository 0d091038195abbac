"""The four wrappers of block models that `Mapped` and `Summed` have replaced."""

from mfkit.core import Array, Block, Model
from mfkit.core.models.model import summed
from mfkit.core.models.penalty import SmoothPenalty

WithProximalTerm, Restricted = Model.with_proximal_term, Model.restricted
Transposed = Model.transposed


def Penalized(base: Model, block: Block, current: Array) -> Model:
    """Return `base` plus the smooth penalty of `block`."""
    assert block.smooth is not None
    return summed([(1.0, base), (1.0, SmoothPenalty(block.smooth, block, current))])
