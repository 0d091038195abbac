"""The check of a regularizer."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from mfkit.core import (
    Array,
    Block,
    Regularizer,
    inner,
    norm,
    resolve,
)
from mfkit.regularizers import L1, L2, NonNegative
from mfkit.testing.comparisons import close, require, slope_along


def check_regularizer(regularizer: Regularizer | str, shape: tuple[int, int] = (3, 8)) -> None:
    """Check a regularizer's prox against its value, and each property that it declares.

    No other point that is tried may beat the prox's result. Derivatives are compared with finite
    differences.

    Parameters
    ----------
    regularizer : Regularizer or str
        An instance, or the name under which it is registered.
    shape : tuple of int, default=(3, 8)
        The ``(rank, length)`` of the blocks to try it on.

    Raises
    ------
    AssertionError
        With what is wrong.

    Examples
    --------
    >>> import mfkit
    >>> from mfkit.testing import check_regularizer
    >>> check_regularizer(mfkit.L1(0.5))
    >>> class Wrong(mfkit.L2):
    ...     homogeneous = True
    >>> check_regularizer(Wrong(0.5))
    Traceback (most recent call last):
    AssertionError: Wrong(strength=0.5): it declares homogeneous = True, but is not homogeneous.
    """
    _check(resolve("regularizers", regularizer, Regularizer, "regularizer"), shape)


def _check(regularizer: Regularizer, shape: tuple[int, int]) -> None:
    random, block = np.random.default_rng(0), Block("test", shape, regularizer)
    # A solver's steps are as long as one over its curvatures, so very long and short ones occur.
    extreme = [(0.5, 20.0), (0.05, 2.0), (3.0, 300.0), (30.0, 10.0), (0.02, 0.01)]
    for scale, step in [(1.0, 1.0), (1.0, 0.1), (0.2, 0.5), (5.0, 3.0)] * 2 + extreme:
        x = scale * random.standard_normal(shape)
        if block.smooth or (len(regularizer.pieces) > 1 and not regularizer.has_prox):
            z = block.project(x.copy())
        else:
            z = _checked_prox(regularizer, x, step)
        if regularizer.has_prox and not block.smooth:
            _check_minimiser(regularizer, x, step, z, random)
            _check_prox_traits(regularizer, x, step, z)
        _check_value_traits(regularizer, z, random)
        _check_manifold(regularizer, z, random)
        _check_derivatives(regularizer, z, random)


def _checked_prox(regularizer: Regularizer, x: Array, step: float) -> Array:
    given = x.copy()
    z = regularizer.prox(given, step)
    require(np.array_equal(given, x), regularizer, "prox changed its argument")
    require(np.shape(z) == x.shape, regularizer, f"prox returned shape {np.shape(z)}")
    require(np.isfinite(z).all(), regularizer, "prox returned NaN or infinity")
    require(
        np.isfinite(regularizer.value(z)),
        regularizer,
        "value refuses what prox returned: it is not finite there",
    )
    return z


def _rivals(
    regularizer: Regularizer, x: Array, step: float, z: Array, random: Any
) -> Iterator[Array]:
    """Yield points to compare with the prox `z` of `x`: near it, and as likely mistakes give."""
    yield from (x, 0 * x, 0.99 * z, 1.01 * z, z + 0.01 * (x - z))
    for factor in (0.5, 0.9, 1.1, 2.0):
        yield regularizer.prox(x.copy(), factor * step)
    for size in np.geomspace(1e-3, 1, 12) * norm(x) / x.size**0.5:
        noise = size * random.standard_normal(x.shape)
        yield from (z + noise, z + noise * (z != 0), regularizer.prox(x + noise, step))
    for entry in np.eye(x.size)[random.permutation(x.size)[:24]].reshape(-1, *x.shape):
        yield from (z + 1e-3 * entry, z - 1e-3 * entry, z * (1 - entry), z + entry * (x - z))


def _check_minimiser(
    regularizer: Regularizer, x: Array, step: float, z: Array, random: Any
) -> None:
    def cost(y: Array) -> float:
        return step * regularizer.value(y) + inner(y - x, y - x) / 2

    best, own = min(map(cost, _rivals(regularizer, x, step, z, random))), cost(z)
    require(
        own <= best + 1e-7 * (1 + abs(best)),
        regularizer,
        f"prox is not the minimiser of step·value(z) + ½‖z − x‖²: at step {step} it gives "
        f"{own:.6g}, and another point {best:.6g}",
    )


def _separations(regularizer: Regularizer, x: Array) -> Iterator[tuple[str, int, list[Array]]]:
    """Yield each way in which the regularizer claims that `x` can be cut up."""
    for per, axis in (("component", 0), ("embedding", 1)):
        if regularizer.separable in ("entry", per):
            yield per, axis, [piece.copy() for piece in np.split(x, x.shape[axis], axis)]


def _check_prox_traits(regularizer: Regularizer, x: Array, step: float, z: Array) -> None:
    for per, axis, pieces in _separations(regularizer, x):
        joined = np.concatenate([regularizer.prox(piece, step) for piece in pieces], axis)
        require(close(joined, z), regularizer, f"prox is not separable by {per}, as it declares")
    form = regularizer.closed_form(x.shape[1])
    if form and form.keep is None:
        require(
            close(form.shrink(x, step), z), regularizer, "prox differs from the prox of closed_form"
        )
    if not regularizer.linearized and len(regularizer.terms) == 1:
        for other in (NonNegative(), L1(0.3), L2(0.3)):
            with suppress(ValueError):  # they have no point in common
                if not regularizer.is_manifold and (prox := regularizer.prox_with(other)):
                    random = np.random.default_rng(0)
                    _check_minimiser(regularizer + other, x, step, prox(x.copy(), step), random)


def _check_value_traits(regularizer: Regularizer, z: Array, random: Any) -> None:
    value, block = regularizer.value, Block("test", z.shape, regularizer)
    for per, _, pieces in _separations(regularizer, z):
        require(
            close(sum(map(value, pieces)), value(z)),
            regularizer,
            f"value is not separable by {per}, as it declares",
        )
    for scale in (0.03, 0.3, 1, 3) * 2 if regularizer.convex else ():
        near = block.project(z * random.integers(2) + scale * random.standard_normal(z.shape))
        for other in (near, block.project(0 * z), block.project(scale * z)):
            chord = (value(z) + value(other)) / 2
            require(
                value((z + other) / 2) <= chord + 1e-7 * (1 + abs(chord)),
                regularizer,
                "it declares convex = True, but is not convex",
            )
    if regularizer.nonnegative is True:
        require(z.min() >= 0, regularizer, "it declares nonnegative = True, but allows less")
    if regularizer.homogeneous:
        require(
            all(close(value(c * z), c * value(z)) for c in (0.2, 3)),
            regularizer,
            "it declares homogeneous = True, but is not homogeneous",
        )
    if regularizer.even:
        flipped, thinned = (z * random.choice(factors, z.shape) for factors in ([-1, 1], [0, 1]))
        even = close(value(flipped), value(z)) and value(thinned) <= value(z) + 1e-9
        require(
            even,
            regularizer,
            "it declares even = True, but is not even: flipping a sign changes its value, or "
            "zeroing an entry raises it",
        )
    if not regularizer.smooth:
        return
    # Kinks lie at zeros and at ties, which random points never hit.
    for x in (z, 0 * z, np.ones_like(z), z * (random.random(z.shape) < 0.5)):
        direction = random.standard_normal(z.shape)
        kinks = [
            (value(x + h * direction) + value(x - h * direction) - 2 * value(x)) / h
            for h in (1e-4, 1e-6)
        ]
        smooth = abs(kinks[1]) <= 0.5 * abs(kinks[0]) + 1e-6 * (1 + abs(value(x)))
        require(
            smooth and np.isfinite(regularizer.gradient(x)).all(),
            regularizer,
            "it declares smooth = True, but is not smooth: it has a kink",
        )


def _check_manifold(regularizer: Regularizer, z: Array, random: Any) -> None:
    manifold = regularizer.active_manifold(z)
    if manifold is None:
        alone = len(regularizer.terms) == 1
        require(not (regularizer.is_manifold and alone), regularizer, "it has no active_manifold")
        return
    tangent = manifold.projection(z, random.standard_normal(z.shape))
    require(
        close(manifold.projection(z, tangent), tangent),
        regularizer,
        "its manifold's projection changes a tangent vector",
    )
    require(
        close(manifold.retraction(z, 0 * z), z),
        regularizer,
        "its manifold does not pass through the point",
    )
    moved = manifold.retraction(
        z, 1e-3 * tangent / (np.linalg.norm(manifold.norm(z, tangent)) or 1.0)
    )
    require(
        np.isfinite(regularizer.value(moved)), regularizer, "its manifold leaves the feasible set"
    )


def _check_derivatives(regularizer: Regularizer, z: Array, random: Any) -> None:
    manifold = regularizer.active_manifold(z)
    if manifold is None or manifold.dim == 0:
        return
    direction = manifold.projection(z, random.standard_normal(z.shape))
    direction /= max(np.linalg.norm(manifold.norm(z, direction)), 1.0)
    slope = slope_along(
        lambda step: regularizer.value(manifold.retraction(z, step)), 0 * z, direction
    )
    gradient, curved = regularizer.gradient, regularizer.hessian_product(z, direction)
    require(close(inner(gradient(z), direction), slope, 1e-4), regularizer, "wrong gradient")
    require(
        close(curved, slope_along(gradient, z, direction), 1e-4),
        regularizer,
        "wrong hessian_product",
    )
    if regularizer.lipschitz is not None:
        room = (regularizer.lipschitz + 1e-9) * inner(direction, direction)
        require(inner(curved, direction) <= room, regularizer, "lipschitz is too small")
