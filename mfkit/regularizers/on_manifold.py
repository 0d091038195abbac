"""The constraint to a pymanopt manifold."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfkit.core.regularizer import Prox, Regularizer
from mfkit.regularizers.entrywise import entrywise_form
from mfkit.support.arrays import Array, epsilon, norm
from mfkit.support.locks import cached_property, fork_safe_lock

_GLOBAL_RANDOM = fork_safe_lock()


class OnManifold(Regularizer):
    """The constraint ``x.T ∈ manifold``, for a pymanopt manifold of real matrices.

    A point of the manifold holds one component in each column: it is the left factor, or the right
    factor transposed. So ``OnManifold(Stiefel(n, rank))`` makes the components of either side
    orthonormal. If the manifold's points have the opposite shape, they hold a component in each
    row.

    Its prox is the nearest point of the manifold. For Stiefel that is ``U @ Vᵀ``, where ``x = U @ Σ
    @ Vᵀ``. It adds to other regularizers: to `L1` for sparse components, or to `NonNegative` on the
    Stiefel manifold for orthogonal NMF.

    Parameters
    ----------
    manifold : pymanopt manifold
        One of pymanopt's own, or any other whose retraction by zero brings a matrix back onto it.
        The latter has no true prox, so only Riemannian updates move on it.

    References
    ----------
    J. Townsend, N. Koep and S. Weichwald. Pymanopt: a Python toolbox for optimization on manifolds
    using automatic differentiation. Journal of Machine Learning Research 17(137), 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Stiefel
    >>> from mfkit import OnManifold
    >>> x = OnManifold(Stiefel(3, 2)).prox(np.array([[1.0, 2, 3], [0, 1, 1]]), step=1.0)
    >>> np.allclose(x @ x.T, np.eye(2))
    True
    """

    is_manifold = True

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold
        takes = (
            "OnManifold takes a pymanopt manifold whose points are real matrices, such as "
            "Stiefel(n, rank)"
        )
        if isinstance(manifold, type) or not hasattr(manifold, "random_point"):
            raise TypeError(f"{takes}, not {manifold!r}.")
        example = self._random_point(0)
        if fault := _unlike_a_real_matrix(example):
            raise TypeError(f"{takes}. The points of <{manifold}> are {fault}.")
        self._shape = example.shape
        if not self._geometry and not _geometries().retracts_onto(manifold, example):
            raise TypeError(
                f"nothing says which matrices lie on {manifold}: its retraction by zero does not "
                "bring a matrix back onto it. Subclass Regularizer with a value and a prox that "
                "projects, and return the manifold from active_manifold."
            )

    @cached_property
    def _geometry(self) -> Any:
        return _geometries().geometry_of(self.manifold, self._shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_geometry"}

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return bool(self._geometry and self._geometry.convex)

    @property
    def has_prox(self) -> bool:
        return self._geometry is not None

    def _as_points(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Apply a function of the manifold's matrices to a block, which may be their transpose."""
        if x.T.shape == self._shape:
            return np.asarray(function(x.T.astype(float)).T, x.dtype)
        return np.asarray(function(x.astype(float)), x.dtype)

    def _random_point(self, seed: int) -> Any:
        """Draw a point. pymanopt uses NumPy's global generator, so seed that, then restore it."""
        with _GLOBAL_RANDOM:
            old = np.random.get_state()  # noqa: NPY002
            np.random.seed(seed)  # noqa: NPY002
            try:
                return self.manifold.random_point()
            finally:
                np.random.set_state(old)  # noqa: NPY002

    def check_shape(self, shape: tuple[int, int]) -> None:
        if self._shape not in (shape, shape[::-1]):
            raise ValueError(
                f"the points of {self!r} have shape {self._shape}, but its block has {shape[0]} "
                f"components of length {shape[1]}."
            )

    def active_manifold(self, x: Array) -> Any:
        from mfkit.regularizers.manifolds import Transposed

        manifold = self._geometry.steps_on if self._geometry else self.manifold
        return Transposed(manifold) if x.T.shape == self._shape else manifold

    def draw(self, shape: tuple[int, int], random: np.random.Generator) -> Array:
        point: Array = self._random_point(int(random.integers(2**32)))
        return point.T if point.T.shape == shape else point

    def prox(self, x: Array, step: float) -> Array:
        """Return the nearest point or, on a manifold that is not pymanopt's own, a nearby one."""
        if self._geometry:
            return self._as_points(lambda y: self._geometry.nearest(y, epsilon(x.dtype) ** 0.7), x)
        with np.errstate(all="ignore"):
            point: Array = self.active_manifold(x).retraction(x.astype(float), np.zeros(x.shape))
        if not np.isfinite(point).all():  # as where a component is zero
            point = self.draw((len(x), x.shape[1]), np.random.default_rng(0))
        return point.astype(x.dtype)

    def prox_with(self, rest: Regularizer) -> Prox | None:
        form = entrywise_form(rest)
        if not (form and self._geometry and _geometries().has_orthonormal_columns(self._geometry)):
            return None
        if form.low != 0 or form.high < 1 or form.l0:
            return None

        def prox(x: Array, step: float) -> Array:  # here L1 is linear, and L2 is constant
            return self._as_points(
                lambda y: _geometries().disjoint_unit_rows(y.T - step * form.l1).T, x
            )

        return prox

    def value(self, x: Array) -> float:
        if not np.isfinite(x).all():
            return math.inf
        inside = self._geometry and self._geometry.inside
        if inside and not inside((x.T if x.T.shape == self._shape else x).astype(float)):
            return math.inf
        return 0.0 if norm(self.prox(x, 0) - x) <= epsilon(x.dtype) ** 0.6 * norm(x) else math.inf

    def __repr__(self) -> str:
        return f"OnManifold(<{self.manifold}>)"


def _unlike_a_real_matrix(point: Any) -> str:
    """Say what points like this one are, or return "" if they are real matrices."""
    if not isinstance(point, np.ndarray):
        return "made of several arrays" if isinstance(point, tuple | list) else "not arrays"
    if point.dtype.kind != "f":
        return "complex" if point.dtype.kind == "c" else f"of type {point.dtype}"
    if point.ndim == 1:
        return (
            f"vectors of length {len(point)}. A manifold describes the whole factor: for instance, "
            f"Oblique({len(point)}, rank) puts each component on the unit sphere"
        )
    return "" if point.ndim == 2 else f"arrays of shape {point.shape}"


def _geometries() -> Any:
    from mfkit.regularizers import geometries  # brings pymanopt, which is slow to import

    return geometries
