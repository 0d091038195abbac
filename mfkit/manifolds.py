"""Manifolds for a regularizer's `active_manifold`. Importing this module loads pymanopt."""

from mfkit.regularizers.manifolds import Support

__all__ = ["Support"]
