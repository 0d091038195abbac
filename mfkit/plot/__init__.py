"""Pictures of results. Each function returns its figure, and needs the `plot` extra."""

from mfkit.plot.components import bars, explained, images, loadings, similarity
from mfkit.plot.runs import (
    convergence,
    gaps,
    performance_profile,
    rank_curve,
    selection_curve,
    stability_curve,
)

__all__ = [
    "bars",
    "convergence",
    "explained",
    "gaps",
    "images",
    "loadings",
    "performance_profile",
    "rank_curve",
    "selection_curve",
    "similarity",
    "stability_curve",
]
