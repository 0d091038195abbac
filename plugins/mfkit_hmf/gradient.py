"""Algorithm 1 of Shi, Fattahi and Al Kontar: correct, step along the gradient, average."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfkit.core import Array, Budget, OuterLoop, Point, Problem, Trait, check_number, inner
from mfkit.problems import Batch, Local, SharedSources, Stack

# An adaptive step starts at this length. It grows by this factor when it succeeds, and is halved
# when it fails.
_FIRST_STEP, _GROWTH = 0.5, 1.03
_LONGEST_STEP, _MOST_HALVINGS = 1e3, 60


class _Rule(NamedTuple):
    """The paper's η and β. If `adaptive`, both are counted in each source's own units."""

    step: float
    beta: float
    adaptive: bool


@dataclass
class _State:
    rule: _Rule
    #: The mean of the sources' units, in which the shared components' step is counted.
    shared_unit: float
    #: The last point that was returned, and its objective with the penalty that β weighs.
    point: Point | None = None
    objective: float | None = None


@dataclass(frozen=True, kw_only=True)
class CorrectedGradient(OuterLoop):
    """Each source takes a gradient step on its copy of the shared factor and on its own factors.

    The copies are averaged, and each source corrects its unique components to be orthogonal to
    the shared ones again. This is the loop behind the solver `"hmf"`.

    Parameters
    ----------
    step_size : float or None, default=None
        The paper's η. With None, each source's step is divided by an estimate of its curvature,
        grows slowly, and is halved whenever it would raise the objective.
    beta : float, default=0.1
        The gradient includes that of ``beta/2 · ‖C @ C.T − I‖²`` for each matrix C of components.
        It is left out under an `l2` penalty, which sets the components' size already.

    References
    ----------
    N. Shi, S. Fattahi and R. Al Kontar, "Heterogeneous Matrix Factorization: When Features Differ
    by Datasets", arXiv:2305.17744v2, 2024, Algorithm 1.

    Examples
    --------
    >>> import numpy as np
    >>> import mfkit
    >>> from mfkit_hmf import CorrectedGradient
    >>> problem = mfkit.HeterogeneousFactorization(np.random.default_rng(0).random((3, 8, 6)), 1)
    >>> result = mfkit.solve(problem, CorrectedGradient(step_size=0.01), seed=0, max_iter=10)
    >>> bool(result.objective < result.history.objective[0])
    True
    """

    step_size: float | None = None
    beta: float = 0.1

    requires = (Trait.ORTHOGONAL_SOURCES,)

    def __post_init__(self) -> None:
        check_number("beta", self.beta)
        if self.step_size is not None:
            check_number("step_size", self.step_size, ends="()")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        view = SharedSources.required(problem)
        beta = 0.0 if view.l2 else float(self.beta)
        rule = _Rule(float(self.step_size or _FIRST_STEP), beta, self.step_size is None)
        units = np.concatenate(view.sites.visit_batches(_units, point, rule))
        return _State(rule, float(units.mean()))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        view = SharedSources.required(problem)
        gradients = view.sites.visit_batches(_shared_gradient, point, state.rule)
        gradient = (sum(gradients) + view.l2 * point[0]) / len(view.sources)
        if problem.blocks[0].fixed:
            gradient[:] = 0
        if state.rule.adaptive and state.point is not point:
            state.objective = _objective(problem, point, state.rule)
        for _ in range(_MOST_HALVINGS):
            rule = state.rule
            shared = (point[0] - rule.step / state.shared_unit * gradient).astype(point[0].dtype)
            new = view.sites.update_batches(_descend, point, shared, shared, rule)
            if state.objective is None:
                return new
            objective = _objective(problem, new, rule)
            if objective <= state.objective + problem.evaluate(point).resolution:
                state.rule = rule._replace(step=min(_GROWTH * rule.step, _LONGEST_STEP))
                state.objective, state.point = objective, new
                return new
            state.rule = rule._replace(step=rule.step / 2)
        state.rule = state.rule._replace(step=_FIRST_STEP)
        return point


def _units(batch: Batch, stack: Stack, rule: _Rule) -> Array:
    """Return roughly the curvature that each source gives a component: (sources, 1, 1)."""
    if not rule.adaptive:
        return np.ones((len(batch.sources), 1, 1))
    # A few leading singular values hold most of the norm, and the curvature is the square of one.
    # Under a penalty, scores and components are of one size, and it is the singular value itself.
    squares = batch.squared_norms / min(stack.scores.shape[1], 3)
    units = batch.weights * (np.sqrt(squares) if batch.l2 else squares) + batch.l2
    return np.where(units > 0, units, 1.0)[:, None, None]


def _score_units(batch: Batch, stack: Stack, rule: _Rule) -> Array:
    """Return roughly the curvature that each source gives a score: (sources, 1, 1)."""
    if not rule.adaptive:
        return np.ones((len(batch.sources), 1, 1))
    units = batch.weights * batch.known_shares
    if batch.l2:  # the components are not of norm 1
        units = units * inner(stack.shared, stack.shared) / len(stack.shared) + batch.l2
    return np.asarray(units[:, None, None])


def _less_identity(components: Array) -> Array:
    """Return ``C @ C.T − I`` for a matrix of components, or for each of a stack."""
    return np.asarray(components @ components.mT - np.eye(components.shape[-2]))


def _penalty(batch: Batch, stack: Stack, rule: _Rule) -> float:
    """Return the penalty that keeps the components near orthonormal."""
    shared, unique = (np.square(_less_identity(x)) for x in (stack.shared, stack.unique))
    squares = shared.sum() + unique.sum(axis=(1, 2), keepdims=True)
    return rule.beta / 2 * float(np.sum(_units(batch, stack, rule) * squares))


def _objective(problem: Problem, point: Point, rule: _Rule) -> float:
    penalties = SharedSources.required(problem).sites.visit_batches(_penalty, point, rule)
    return problem.evaluate(point).objective + sum(penalties)


def _gradients(batch: Batch, stack: Stack, rule: _Rule) -> tuple[Array, Array, Array]:
    """Return equation 7: the gradients by shared (summed), by scores and by unique components."""

    def differentiate() -> tuple[Array, Array, Array]:
        (by_scores, by_components), k = batch.gradients(stack), len(stack.shared)
        betas = rule.beta * _units(batch, stack, rule)
        shared, unique = (2 * _less_identity(x) @ x for x in (stack.shared, stack.unique))
        by_shared = by_components[:, :k].sum(axis=0) + betas.sum() * shared
        by_unique = by_components[:, k:] + betas * unique + batch.l2 * stack.unique
        return by_shared, by_scores + batch.l2 * stack.scores, by_unique

    return stack.remember((_gradients, rule.beta, rule.adaptive), differentiate)


def _shared_gradient(batch: Batch, stack: Stack, rule: _Rule) -> Array:
    return _gradients(batch, stack, rule)[0]


def _descend(batch: Batch, stack: Stack, shared: Array, rule: _Rule) -> Stack:
    """Take lines 8 to 10 at the old shared components, then lines 5 and 6 at the new `shared`."""
    _, by_scores, by_unique = _gradients(batch, stack, rule)
    scores = stack.scores - rule.step / _score_units(batch, stack, rule) * by_scores
    unique = stack.unique - rule.step / _units(batch, stack, rule) * by_unique
    moved = Local(scores.astype(shared.dtype, copy=False), unique.astype(shared.dtype, copy=False))
    return Stack(shared, *moved.corrected(shared))
