"""The experiments of Shi, Fattahi and Al Kontar, for docs/papers/hmf.md.

This file has the synthetic ones, of their section 6.1. MOVIELENS names the folder that holds the
files u.data and u.item of MovieLens-100k.
"""

import time
import warnings
from contextlib import suppress

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples.papers.hmf_cases import BASELINES, baseline, stocks, video
from examples.papers.movielens import autoencoder_as_printed, autoencoders, ratings
from examples.papers.page import regenerate
from mfkit.core import PartError
from mfkit_hmf import ExactAlternating, hmf
from mfkit_standard import Extrapolated

SHARES = 0.5, 0.1, 0.05, 0.01
PUBLISHED = {
    "robust JIVE, λ = 0.01": ["7.9", "5.9", "5.9", "5.9"],
    "JIVE": ["0.52", "0.054", "0.026", "0.0052"],
    "perPCA": ["0.51", "0.054", "0.026", "0.0052"],
    "HMF": ["0.045", "2.0e-06", "7.3e-07", "3.4e-08"],
}


def projector(rows):
    return np.linalg.pinv(rows) @ rows


class Planted:
    """Sources of 100 rows from Gaussian factors of ranks 3 and 3, with a share of them missing."""

    def __init__(self, count, missing, seed=0, width=60):
        random = np.random.default_rng(seed)
        self.shared = random.standard_normal((3, width))
        outside = np.eye(width) - projector(self.shared)
        self.unique = random.standard_normal((count, 3, width)) @ outside
        self.shared_part = random.standard_normal((count, 100, 3)) @ self.shared
        self.unique_part = random.standard_normal((count, 100, 3)) @ self.unique
        self.sources = self.shared_part + self.unique_part
        self.sources[random.random(self.sources.shape) < missing] = np.nan

    def problem(self):
        return mfkit.HeterogeneousFactorization(self.sources, 3)

    def subspace_error(self, factors):
        own = np.sum((projector(np.array(factors.unique)) - projector(self.unique)) ** 2)
        shared = np.sum((projector(factors.shared) - projector(self.shared)) ** 2)
        return shared + own / len(self.unique)

    def part_errors(self, factors):
        shared, unique, shared_scores, unique_scores = map(np.array, factors)
        return (
            np.sum((shared_scores @ shared - self.shared_part) ** 2),
            np.sum((unique_scores @ unique - self.unique_part) ** 2),
        )


def convergence(page):
    """Figure 1."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    count, iterations = page.size((100, 250), (3, 100))

    def row(width):
        planted, errors = Planted(count, 0, width=width), []
        mfkit.solve(
            planted.problem(),
            "hmf",
            init="random",
            seed=1,
            max_iter=iterations,
            tol=0,
            callback=lambda state: errors.append(planted.part_errors(state.factors)),
        )
        for ax, curve in zip(axes, np.transpose(errors), strict=True):
            ax.semilogy(np.arange(1, iterations + 1), curve, label=f"{width} columns")
        first = mfkit.solve(planted.problem(), seed=1, max_iter=1).factors
        return width, *(f"{x:.0e}" for x in (*errors[-1], *planted.part_errors(first)))

    header = ["columns", "`hmf`: shared", "`hmf`: unique", "`auto`: shared", "`auto`: unique"]
    page.table("convergence", header, map(row, [30, 60, 120]))
    for ax, part in zip(axes, ["shared", "unique"], strict=True):
        ax.set(title=f"The {part} part, by hmf", xlabel="iteration", ylabel="squared error")
    axes[0].legend()
    page.picture(figure, "hmf_convergence")


def missing_entries(page):
    """Table 2."""
    count, seeds, iterations = page.size((100, 3, 1000), (3, 1, 5))

    def factors(method, planted, seed):
        if method == "`auto`":
            return mfkit.solve(planted.problem(), seed=seed).factors
        if method == "HMF":
            options = {"init": "random", "seed": seed + 100, "max_iter": iterations}
            return mfkit.solve(planted.problem(), "hmf", **options).factors
        return baseline(page, method, planted.sources, 3, 3, seed)

    def cell(method, share):
        cases = [Planted(count, share, seed) for seed in range(seeds)]
        errors = [x.subspace_error(factors(method, x, seed)) for seed, x in enumerate(cases)]
        return f"{np.mean(errors):.2g} ± {np.std(errors):.1g}"

    def rows():
        for method in [*BASELINES, "HMF", "`auto`"]:
            if method in PUBLISHED:
                yield f"{method.split(',')[0]}, published", *PUBLISHED[method]
            yield "`hmf`" if method == "HMF" else method, *(cell(method, share) for share in SHARES)

    page.table("missing entries", ["method", *(f"{share:.0%} missing" for share in SHARES)], rows())


def as_printed(page):
    """Table 2 by Algorithm 1 with a constant step: the largest of a few under which it descends."""
    count, iterations = page.size((100, 1000), (3, 30))

    def row(share):
        planted = Planted(count, share)
        for step in (1e-2, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4):
            options = {"init": "random", "seed": 100, "max_iter": iterations, "tol": 0}
            with warnings.catch_warnings(action="ignore"), suppress(PartError):
                result = mfkit.solve(planted.problem(), hmf(step), **options)
                if (
                    result.status != "diverged"
                    and result.history.objective[-1] <= 1.001 * result.objective + 1e-12
                ):
                    return f"{share:.0%}", step, f"{planted.subspace_error(result.factors):.1e}"
        raise ArithmeticError("no step descends")

    rows = (
        (*row(share), published) for share, published in zip(SHARES, PUBLISHED["HMF"], strict=True)
    )
    page.table("as printed", ["missing", "step", "subspace error", "published"], rows)


def mostly_missing(page):
    """Beyond the paper: 80% missing."""
    count, iterations = page.size((100, 1000), (6, 200))

    def row(name, solver, seeds, init=None):
        errors, counts, began = [], [], time.process_time()
        for seed in range(page.size(seeds, 1)):
            planted = Planted(count, 0.8, seed)
            options = {"init": init, "seed": seed + 100, "max_iter": iterations}
            result = mfkit.solve(planted.problem(), solver, **options)
            errors.append(planted.subspace_error(result.factors))
            counts.append(result.n_iter)
        seconds = (time.process_time() - began) / len(errors)
        spread = f"{np.median(errors):.1e}", f"{max(errors):.1e}"
        return name, len(errors), *spread, f"{np.mean(counts):.0f}", f"{seconds:.1f}"

    cases = [
        ("`auto`", "auto", 10),
        ("`auto` without `Annealed`", Extrapolated(ExactAlternating()), 2),
        ("`hmf`", "hmf", 2, "random"),
    ]
    header = ["solver", "seeds", "median error", "worst error", "iterations", "seconds"]
    page.table("mostly missing", header, (row(*case) for case in cases))


def growth(page):
    def milliseconds(problem, solver):
        moments = []

        def note(state):
            moments.append(time.process_time())

        mfkit.solve(problem, solver, seed=0, max_iter=page.size(15, 3), tol=0, callback=note)
        return f"{1e3 * np.median(np.diff(moments)):.1f}"

    def row(count):
        problem = Planted(count, 0.1).problem()
        return count, milliseconds(problem, "auto"), milliseconds(problem, "hmf")

    counts = page.size([100, 1000], [2])
    page.table("growth", ["sources", "`auto`, ms", "`hmf`, ms"], map(row, counts))


EXPERIMENTS = (
    convergence,
    missing_entries,
    as_printed,
    mostly_missing,
    growth,
    video,
    stocks,
    ratings,
    autoencoders,
    autoencoder_as_printed,
)

if __name__ == "__main__":
    regenerate("hmf", *EXPERIMENTS)
