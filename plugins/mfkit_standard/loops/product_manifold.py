"""A pymanopt optimizer on all blocks at once."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mfkit.core import OuterLoop, Point, Problem, Trait, UnsupportedError
from mfkit.problems import Linearization
from mfkit_standard.updates.riemannian import Riemannian, is_smooth_on_its_manifold


@dataclass(frozen=True, repr=False)
class OnProductManifold(OuterLoop):
    """An outer loop that runs a pymanopt optimizer on the product of all blocks' manifolds.

    Each block must be free, under a smooth penalty, or on a manifold. An optimizer that asks for
    the Hessian gets the Gauss-Newton matrix, which needs a problem that is made of terms.

    Parameters
    ----------
    optimizer : str or pymanopt optimizer, default="conjugate-gradient"
        The other name is "steepest-descent". An optimizer runs with its own limits, in each
        iteration.
    steps : int, default=10
        The most steps in one iteration, for an optimizer that is given by name.

    Examples
    --------
    >>> import numpy as np, mfkit
    >>> from mfkit_standard import OnProductManifold
    >>> result = mfkit.solve(mfkit.Factorization(np.diag([2.0, 1]), 1), OnProductManifold(), seed=0)
    >>> round(result.objective, 4)
    0.5
    """

    optimizer: Any = "conjugate-gradient"
    _: KW_ONLY
    steps: int = 10

    requires = (Trait.BLOCK_MODELS,)

    def __post_init__(self) -> None:
        Riemannian(self.optimizer, steps=self.steps)  # which checks both

    def check(self, problem: Problem) -> None:
        super().check(problem)
        for block in problem.blocks:
            if not (block.fixed or is_smooth_on_its_manifold(block)):
                raise UnsupportedError(
                    f"{block.regularizer!r} on {block.name!r} is not smooth on a manifold."
                )

    def step(self, problem: Problem, point: Point, state: Any) -> Point:
        import pymanopt

        moving = {index: block for index, block in enumerate(problem.blocks) if not block.fixed}
        start = [block.take(point[index]).astype(float) for index, block in moving.items()]
        parts = [
            b.regularizer.active_manifold(x) for b, x in zip(moving.values(), start, strict=True)
        ]
        manifold = pymanopt.manifolds.Product(parts)

        def placed(values: Any) -> Point:
            pairs = zip(moving.items(), values, strict=True)
            return point.replace_many(
                {i: b.fill(x.astype(point[i].dtype, order="C")) for (i, b), x in pairs}
            )

        def cost(*values: Any) -> Any:
            return np.nan_to_num(
                problem.evaluate(placed(values)).objective, nan=np.inf, posinf=np.inf
            )

        def gradient(*values: Any) -> list[Any]:
            at, pairs = placed(values), zip(moving.items(), values, strict=True)
            return [
                problem.model(at, i).gradient(b.take(at[i])) + b.regularizer.gradient(x)
                for (i, b), x in pairs
            ]

        def hessian(*both: Any) -> list[Any]:
            values, moves = both[: len(start)], both[len(start) :]
            direction = placed(moves) - placed([0 * x for x in moves])
            product = Linearization.required(problem).gauss_newton(placed(values))(direction)
            each = zip(moving.items(), values, moves, strict=True)
            return [
                b.take(product[i]) + b.regularizer.hessian_product(x, move)
                for (i, b), x, move in each
            ]

        function = pymanopt.function.numpy(manifold)
        derivatives = {
            "euclidean_gradient": function(gradient),
            "euclidean_hessian": function(hessian),
        }
        optimizer = Riemannian(self.optimizer, steps=self.steps)._optimizer(
            point.inner(point) ** 0.5 or 1.0
        )
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ZeroDivisionError):
            found = optimizer.run(
                pymanopt.Problem(manifold, function(cost), **derivatives), initial_point=start
            )
            if cost(*found.point) < problem.evaluate(point).objective:
                return placed(found.point)
        return point
