"""Algorithm 1 of Shi, Fattahi and Al Kontar: correct, step along the gradient, average."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from mfkit import HeterogeneousFactorization
from mfkit.core import (
    Array,
    Budget,
    OuterLoop,
    Point,
    Problem,
    Trait,
    check_number,
    inner,
)
from mfkit.problems import Local, Source

# A step that succeeded grows by this factor; one that failed is halved.
_GROWTH = 1.03


class _Rule(NamedTuple):
    """η, β, and whether both are counted in each source's own units."""

    step: float
    beta: float
    relative: bool


@dataclass
class _State:
    rule: _Rule
    shared_unit: float
    objective: float | None = None
    point: Point | None = None


@dataclass(frozen=True, kw_only=True)
class CorrectedGradient(OuterLoop):
    """Each source takes a gradient step on its copy of the shared factor and on its own factors.

    The copies are averaged, and each source corrects its unique factor to be orthogonal again.
    The gradient includes ``beta/2 · ‖C @ C.T − I‖²`` for each matrix C of components, except under
    an `l2` penalty, which sets their size already.

    Parameters
    ----------
    step_size : float, optional
        η. By default each source is counted in units of its leading singular value, and the step
        grows slowly, and is halved whenever it would raise the objective.
    beta : float
    """

    step_size: float | None = None
    beta: float = 0.1

    requires = (Trait.ORTHOGONAL_SOURCES,)

    def __post_init__(self) -> None:
        check_number("beta", self.beta)
        if self.step_size is not None:
            check_number("step_size", self.step_size, ends="()")

    def init(self, problem: Problem, point: Point, budget: Budget) -> _State:
        problem = cast(HeterogeneousFactorization, problem)
        beta = 0.0 if problem.l2 else float(self.beta)
        rule = _Rule(float(self.step_size or 0.5), beta, self.step_size is None)
        return _State(rule, float(np.mean(problem.sites.visit(_unit, point, rule))))

    def step(self, problem: Problem, point: Point, state: _State) -> Point:
        problem = cast(HeterogeneousFactorization, problem)
        gradients = problem.sites.visit(_shared_gradient, point, state.rule)
        gradient = np.mean(gradients, axis=0) + problem.l2 / len(gradients) * point[0]
        if problem.blocks[0].fixed:
            gradient[:] = 0
        if state.rule.relative and state.point is not point:
            state.objective = _objective(problem, point, state.rule)
        for _ in range(60):
            rule = state.rule
            shared = point[0] - rule.step / state.shared_unit * gradient
            new = problem.sites.update(_descend, point, shared, shared, rule)
            if state.objective is None:
                return new
            objective = _objective(problem, new, rule)
            if objective <= state.objective + problem.evaluate(point).resolution:
                state.rule = rule._replace(step=min(_GROWTH * rule.step, 1e3))
                state.objective, state.point = objective, new
                return new
            state.rule = rule._replace(step=rule.step / 2)
        state.rule = state.rule._replace(step=0.5)
        return point


def _unit(source: Source, shared: Array, local: Local, rule: _Rule) -> float:
    """Return roughly the curvature that the source gives a component; 1 for a plain rule."""
    if not rule.relative:
        return 1.0
    data = source.fit.data
    # A few leading singular values hold most of the norm. Under a penalty, scores take its root.
    curvature = data.squared_norm / min(len(local.scores), 3)
    return source.weight * (curvature**0.5 if source.l2 else curvature) + source.l2 or 1.0


def _skew(components: Array) -> Array:
    skew: Array = components @ components.T - np.eye(len(components), dtype=components.dtype)
    return skew


def _penalty(source: Source, shared: Array, local: Local, rule: _Rule) -> float:
    skews = _skew(shared), _skew(local.unique)
    return rule.beta / 2 * _unit(source, shared, local, rule) * sum(inner(x, x) for x in skews)


def _objective(problem: HeterogeneousFactorization, point: Point, rule: _Rule) -> float:
    return problem.evaluate(point).objective + sum(problem.sites.visit(_penalty, point, rule))


def _component_gradient(source: Source, shared: Array, local: Local, rule: _Rule) -> Array:
    point, beta = local.point(shared), rule.beta * _unit(source, shared, local, rule)
    gradient = source.weight * source.fit.model(point, 1).gradient(point[1])
    gradient += 2 * beta * np.concatenate([_skew(x) @ x for x in (shared, local.unique)])
    return gradient


def _shared_gradient(source: Source, shared: Array, local: Local, rule: _Rule) -> Array:
    return _component_gradient(source, shared, local, rule)[: len(shared)]


def _descend(source: Source, old: Array, local: Local, shared: Array, rule: _Rule) -> Local:
    """Lines 8 to 10, at the `old` shared factor; then lines 5 and 6, at the new one."""
    scores, unique = local
    by_unique = _component_gradient(source, old, local, rule)[len(old) :] + source.l2 * unique
    by_scores = source.weight * source.fit.model(local.point(old), 0).gradient(scores)
    by_scores += source.l2 * scores
    score_unit = source.weight * source.fit.data.known_share if rule.relative else 1.0
    if rule.relative and source.l2:  # the components are not of norm 1
        score_unit = score_unit * inner(old, old) / len(old) + source.l2
    scores = scores - rule.step / score_unit * by_scores
    unique = unique - rule.step / _unit(source, old, local, rule) * by_unique
    return Local(scores, unique).corrected(shared)
