"""ReLU decomposition with ℓ1 penalties (Wang, Qu, Cui and Han, section 6.3)."""

import functools
import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples import datasets
from examples.papers.page import Page, budget, resumable
from mfkit import L1, ReLUFactorization
from mfkit.core import Array
from mfkit_relu import aapb, apb

#: The paper's Table 6: for each data set and rank, the errors of PPALM, iPPALM, APB and AAPB.
PUBLISHED = {
    ("netz4504_dual", 10): (0.90, 0.62, 0.18, 0.15),
    ("netz4504_dual", 15): (0.72, 0.17, 0.049, 0.0062),
    ("netz4504_dual", 20): (0.44, 0.024, 0.021, 0.00058),
    ("mycielskian11", 15): (0.60, 0.24, 0.13, 0.093),
    ("mycielskian11", 25): (0.30, 0.13, 0.083, 0.067),
    ("mycielskian11", 35): (0.21, 0.091, 0.62, 0.041),
    ("mnist_5k", 25): (0.41, 0.35, 0.33, 0.30),
    ("mnist_5k", 35): (0.38, 0.30, 0.27, 0.17),
    ("mnist_5k", 45): (0.33, 0.28, 0.24, 0.11),
}
PRINTED = ["ppalm", "ippalm", "apb", "aapb"]
#: The inferred step λ, divided by the rank. The paper states only that λ is at most 1.
STEP_PER_RANK = {"netz4504_dual": 6.0, "mycielskian11": 0.4, "mnist_5k": 0.4, "planted": 1.0}
#: The solvers that run under the stated penalty η, and under the inferred one, η/λ.
COLUMNS = {
    "η": [*PRINTED, "aapb, inferred", "auto"],
    "η/λ": ["aapb", "apb, inferred", "aapb, inferred", "auto"],
}
_COLORS = [*PRINTED, "apb, inferred", "aapb, inferred", "aapb, backtracking", "auto"]
#: The rows on which the inference is checked, and with how many seeds: those of the two graphs.
SEEDED = [(name, rank, 5) for name, rank in PUBLISHED if name != "mnist_5k"]


class Curve(NamedTuple):
    """The relative error that a run returned, and its course against processor time."""

    error: float
    seconds: list[float]
    errors: list[float]


def planted(m: int, n: int, rank: int) -> Array:
    """Return the paper's synthetic matrix: the positive part of a product of sparse factors."""
    random = np.random.default_rng(0)
    u, v = random.standard_normal((m, rank)), random.standard_normal((rank, n))
    return np.maximum((u * (abs(u) >= 1)) @ (v * (abs(v) >= 1)), 0)


@functools.cache
def load(name: str) -> Array:
    if name == "planted":
        return planted(60, 40, 4)
    if name == "mnist_5k":
        return datasets.labelled(name)[0] / 255
    return datasets.graph(name).toarray()


def solvers(step: float) -> dict[str, Any]:
    """Return the solvers as printed, those with the long step `step`, and the default."""
    inferred = {
        "apb, inferred": apb(step_size=step),
        "aapb, inferred": aapb(step_size=step, slack_at="extrapolated"),
        "aapb, long step only": aapb(step_size=step),
    }
    return {name: name for name in PRINTED} | inferred | {"auto": "auto"}


def penalized(data: Array, rank: int, divisor: float = 1.0) -> ReLUFactorization:
    """Return problem 24 in float32, with the paper's strengths η divided by `divisor`."""
    sides = {"left": L1(0.01 / divisor), "right": L1(0.015 / divisor)}
    return ReLUFactorization(data.astype(np.float32), rank, **sides)


def run(
    page: Page, problem: Any, solver: Any, seconds: float = 30, target: float = 0, **options: Any
) -> Curve:
    """Run to the paper's limits: 1000 iterations, `seconds`, or a relative error of `target`."""
    began, spent, times, errors = time.process_time(), budget(seconds), [], []

    def watch(state: Any) -> bool:
        times.append(time.process_time() - began)
        errors.append(state.relative_error)
        return spent(state) or state.relative_error <= target

    options = {"seed": 0, "max_iter": page.size(1000, 30), "tol": 0} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*vanished")
        result = mfkit.solve(problem, solver, callback=watch, **options)
    return Curve(result.relative_error, times, errors)


@resumable
def measure(page: Page, name: str, rank: int, solver: str, penalty: str, **options: Any) -> Curve:
    """Run one solver on one row of Table 6, under the penalty "η" or "η/λ"."""
    step = STEP_PER_RANK[name] * rank
    problem = penalized(load(name), rank, step if penalty == "η/λ" else 1.0)
    return run(page, problem, solvers(step)[solver], **options)


def draw(page: Page, panels: Mapping[str, Mapping[str, Curve]], name: str) -> None:
    """Draw two panels of errors against processor time."""
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, (title, curves) in zip(axes, panels.items(), strict=False):
        for label, curve in curves.items():
            solver = label.removesuffix(", η/λ")
            style = {"color": f"C{_COLORS.index(solver)}", "ls": "-" if solver == label else "--"}
            ax.semilogy(curve.seconds, curve.errors, label=label, **style)
        ax.set(title=title, xlabel="seconds of processor time", ylabel="relative error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    page.picture(figure, name)
    plt.close(figure)


def _title(solver: str) -> str:
    name, *variant = solver.split(", ")
    return ", ".join([f"`{name}`", *variant])


def table_6(page: Page) -> None:
    """Tabulate each solver's error under both penalties, and draw Figure 5 from the same runs."""
    cases, curves = page.size(PUBLISHED, {("planted", 4): (0, 0, 0, 0)}), {}

    def row(case: tuple[str, int], penalty: str) -> list[Any]:
        cells, published = [], dict(zip(PRINTED, cases[case], strict=True))
        for solver in COLUMNS[penalty]:
            curve = curves[case, solver, penalty] = measure(page, *case, solver, penalty)
            cells.append(f"{curve.error:.2g}" + "*" * (curve.seconds[-1] >= 30))
            # A published figure stands beside the run that claims to be the same.
            if solver in published if penalty == "η" else solver.endswith("inferred"):
                cells[-1] += f" ({published[solver.split(',')[0]]:.2g})"
        return [*case, *cells]

    for table, penalty in [("stated penalty", "η"), ("inferred penalty", "η/λ")]:
        header = ["data", "rank", *map(_title, COLUMNS[penalty])]
        page.table(table, header, (row(case, penalty) for case in cases))
    panels = {
        f"{name}, rank {rank}": {
            solver + ", η/λ" * (penalty == "η/λ"): curve
            for (case, solver, penalty), curve in curves.items()
            if case == (name, rank)
        }
        for name, rank in page.size([("netz4504_dual", 15), ("mycielskian11", 25)], cases)
    }
    draw(page, panels, "relu_real")


def inference(page: Page) -> None:
    """Repeat the inferred AAPB over seeds, and then leave out its slack or its start."""

    def row(name: str, rank: int, seeds: int) -> list[Any]:
        def error(solver: str = "aapb, inferred", **options: Any) -> float:
            return measure(page, name, rank, solver, "η/λ", **options).error

        errors = [error(seed=seed) for seed in range(seeds)]
        spread = f"{np.median(errors):.2g} ({min(errors):.2g} to {max(errors):.2g})"
        others = error("aapb, long step only"), error(init="random")
        published = PUBLISHED.get((name, rank), [0])[-1]
        return [name, rank, seeds, published, spread, *(f"{x:.2g}" for x in others)]

    header = ["data", "rank", "seeds", "published", "as inferred"]
    header += ["with the printed slack", "from a random start"]
    cases = page.size(SEEDED, [("planted", 4, 2)])
    page.table("inference", header, (row(*case) for case in cases))


def figure_4(page: Page) -> None:
    """Run each solver on the synthetic matrix for 20 s, or to an error of 1e-4."""
    m, n, true_rank = page.size((1500, 500, 10), (60, 40, 4))
    data, panels = planted(m, n, true_rank), {}
    chosen = {name: name for name in PRINTED}
    chosen |= {"aapb, backtracking": aapb(backtracking=True), "auto": "auto"}

    def row(rank: int) -> list[Any]:
        problem = penalized(data, rank)
        curves = {name: run(page, problem, each, 20, 1e-4) for name, each in chosen.items()}
        panels[f"synthetic, rank {rank}"] = curves
        return [rank, *(f"{x.error:.2g} in {len(x.errors)}" for x in curves.values())]

    page.table("synthetic", ["rank", *map(_title, chosen)], map(row, [true_rank, true_rank + 2]))
    draw(page, panels, "relu_synthetic")


def no_penalty(page: Page) -> None:
    """Compare the default with 3B-NMD, which the paper expects to win where there is no penalty."""

    def row(name: str, rank: int, count: int) -> list[Any]:
        problem = ReLUFactorization(load(name), rank)
        results = (mfkit.solve(problem, s, seed=0, max_iter=count) for s in ("auto", "3b-nmd"))
        return [name, rank, count, *(f"{result.relative_error:.3g}" for result in results)]

    cases = [("netz4504_dual", 10, 1000), ("netz4504_dual", 20, 1000)]
    cases += [("mycielskian11", 15, 1000), ("mnist_5k", 25, 300)]
    rows = (row(*case) for case in page.size(cases, [("planted", 4, 30)]))
    page.table("no penalty", ["data", "rank", "iterations", "`auto`", "`3b-nmd`"], rows)
