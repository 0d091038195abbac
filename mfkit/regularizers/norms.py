"""Regularizers built on the Euclidean norms of groups, or on singular values."""

import math
from dataclasses import dataclass

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.groups import Grouped, slack
from mfkit.support.arrays import Array, row_norms
from mfkit.support.options import check_number


class _Radial(Grouped):
    """A rising function of each group's norm; its prox only shortens the group."""

    convex = even = True

    def _norms(self, x: Array) -> Array:
        return row_norms(self._groups(x))

    def _resized(self, x: Array, norms: Array, wanted: Array) -> Array:
        scales = np.divide(wanted, norms, out=np.zeros_like(norms), where=norms > 0)
        return self._ungroup(self._groups(x) * scales, x)

    def _after(self, rest: Regularizer) -> Prox | None:
        # Under a homogeneous `rest` the best direction of a group does not depend on its length,
        # so `rest` picks the direction and this picks the length (Yu, 2013, for convex terms).
        if rest.homogeneous and rest.separates(self.per):
            return lambda x, step: self.prox(rest.prox(x, step), step)
        return None


@dataclass(frozen=True)
class UnitBall(_Radial):
    """The constraint that each group has a norm of at most 1. For `per`, see `TopK`."""

    def value(self, x: Array) -> float:
        return 0.0 if self._norms(x).max() <= 1 + slack(x) else math.inf

    def prox(self, x: Array, step: float) -> Array:
        norms = self._norms(x)
        return self._resized(x, norms, np.minimum(norms, 1))

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return self._after(rest)


@dataclass(frozen=True)
class GroupLasso(_Radial):
    """The penalty `strength` times the sum of the groups' norms. For `per`, see `TopK`."""

    strength: float

    homogeneous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("strength", self.strength)

    def value(self, x: Array) -> float:
        return float(self.strength * self._norms(x).sum())

    def prox(self, x: Array, step: float) -> Array:
        norms = self._norms(x)
        return self._resized(x, norms, np.maximum(norms - step * self.strength, 0))

    def prox_with(self, rest: Regularizer) -> Prox | None:
        return self._after(rest)


@dataclass(frozen=True)
class NuclearNorm(Regularizer):
    """The penalty `strength` times the sum of the factor's singular values."""

    strength: float

    convex = homogeneous = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)

    def value(self, x: Array) -> float:
        return float(self.strength * np.linalg.svd(x, compute_uv=False).sum(dtype=np.float64))

    def prox(self, x: Array, step: float) -> Array:
        left, values, right = np.linalg.svd(x.astype(np.float64), full_matrices=False)
        shrunk: Array = (left * np.maximum(values - step * self.strength, 0)) @ right
        return shrunk.astype(x.dtype, copy=False)

    def project(self, x: Array) -> Array:
        return x
