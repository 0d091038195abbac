"""Three general methods, each written on points, batches and block models alone."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from mfkit.core import OuterLoop, Wrapper, hookimpl, random_generator
from mfkit.problems import Sampling
from mfkit_standard import HALS


@dataclass(frozen=True)
class Anderson(Wrapper):
    """Anderson acceleration of another loop (Walker and Ni, 2011), kept only where it gains."""

    loop: OuterLoop | str = "hals"
    memory: int = 5

    def init(self, problem, point, budget):
        return SimpleNamespace(inner=self.loop.init(problem, point, budget), past=[])

    def step(self, problem, point, state):
        new = self.loop.step(problem, point, state.inner)
        state.past = [*state.past[-self.memory :], (new, new - point)]
        gram = np.array([[a.inner(b) for _, a in state.past] for _, b in state.past])
        ridge = 1e-10 * np.trace(gram) or 1.0
        weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), np.ones(len(gram)))
        parts = [w * x for w, (x, _) in zip(weights / weights.sum(), state.past, strict=True)]
        mixed = problem.feasible(sum(parts[1:], parts[0]).values)
        return min(new, mixed, key=lambda each: problem.evaluate(each).objective)


@dataclass(frozen=True)
class VarianceReduced(OuterLoop):
    """Proximal SVRG steps on the right factor, from batches of rows (Xiao and Zhang, 2014)."""

    batches: int = 5
    requires = (Sampling,)

    def init(self, problem, point, budget):
        return random_generator()

    def step(self, problem, point, random):
        view, (left, right) = problem.view(Sampling), problem.blocks[:2]
        for index, block in enumerate(problem.blocks):
            if block is not right and not block.fixed:
                x = HALS(sweeps=3).apply(
                    problem.model(point, index), block.movable, block.take(point[index]), None
                )
                point = point.replace(index, block.fill(x))
        whole, anchor = problem.model(point, 1), right.take(point[1])
        x, gradient, size = anchor, whole.gradient(anchor), max(left.shape[1] // self.batches, 1)
        for _ in range(self.batches):
            batch, (part,) = view.batch(0, view.draw(0, size, random), point)
            model = batch.model(part, 1)
            change = left.shape[1] / size * (model.gradient(x) - model.gradient(anchor))
            x = right.movable.descend(x, gradient + change, 2 * whole.lipschitz())
        return point.replace(1, right.fill(x))


@dataclass(frozen=True)
class SketchedHALS(OuterLoop):
    """HALS in which each factor is fitted to a sample of the other's lines, which grows."""

    size: int = 50
    requires = (Sampling,)
    steps_per_iteration = 5

    def init(self, problem, point, budget):
        return SimpleNamespace(random=random_generator(), size=float(self.size))

    def step(self, problem, point, state):
        view, state.size = problem.view(Sampling), min(1.05 * state.size, 1e9)
        for index, block in enumerate(problem.blocks):
            if not block.fixed:
                side = int(index == 0)  # the left factor sees some columns, the others some rows
                lines = view.draw(side, int(state.size), state.random)
                batch, (part,) = view.batch(side, lines, point)
                x = HALS().apply(
                    batch.model(part, index), block.movable, block.take(point[index]), None
                )
                point = point.replace(index, block.fill(x))
        return point


@hookimpl
def mfkit_solvers():
    return {"anderson": Anderson, "svrg": VarianceReduced, "sketched-hals": SketchedHALS}
