"""What the regularizers of shape and the concave ones cost, and two of them beside MatCoupLy."""

import numpy as np

import mfkit
from examples import datasets
from examples.report import available, table, timed
from mfkit import MCP, SCAD, Box, Monotone, NonNegative, Smooth, TotalVariation, Unimodal


def shape_costs():
    """The time of an iteration on YaleB at rank 20, as a multiple of plain NMF's."""
    faces = datasets.labelled("YaleB_32x32")[0] / 255

    def seconds(right):
        problem = mfkit.Factorization(faces, 20, left=NonNegative(), right=right)
        return np.mean(np.diff(mfkit.solve(problem, seed=0, max_iter=40, tol=0).history.time)[2:])

    def row(own):
        ratios = [seconds(NonNegative() + own) / seconds(NonNegative()) for _ in range(3)]
        return f"`{type(own).__name__}`", f"{np.median(ratios):.1f}"

    each = Smooth(1.0), TotalVariation(0.1), Monotone(), Unimodal(), MCP(0.1), SCAD(0.1)
    table(["regularizer", "cost"], map(row, each))


def beside_matcouply():
    """Jasper Ridge at rank 4, with abundances from 0 to 1 and a penalty on the spectra.

    Both get the same start. The target is 1.001 times the objective of MatCoupLy's 300 iterations.
    """
    if not available("matcouply"):
        return
    from matcouply import penalties
    from matcouply.decomposition import cmf_aoadmm

    data = datasets.jasper()
    roughness = np.diff(np.eye(198), 2, axis=0).T @ np.diff(np.eye(198), 2, axis=0)

    def row(own, penalty):
        problem = mfkit.Factorization(data, 4, left=Box(0, 1), right=NonNegative() + own)

        def objective(fit):
            left, right = np.clip(fit[1][1][0], 0, 1), np.maximum(fit[1][2].T, 0)
            return np.sum((data - left @ right) ** 2) / 2 + own.value(right)

        def theirs(start, count):
            init = None, (np.ones((1, 4)), [start.left.copy()], start.right.T.copy())
            regs = [[], [penalties.Box(0, 1)], [penalties.NonNegativity(), penalty()]]
            options = {"n_iter_max": count, "update_A": False, "tol": None, "absolute_tol": None}
            return cmf_aoadmm([data], 4, init=init, regs=regs, random_state=0, **options)

        def once(seed):
            start = mfkit.solve(problem, seed=seed, max_iter=0).factors
            fit, peer = timed(theirs, start, 300)
            goal = 1.001 * objective(fit)
            for count in range(280, 0, -20):
                fit, seconds = timed(theirs, start, count)
                if objective(fit) > goal:
                    break
                peer = seconds
            stop = {"tol": 0, "callback": lambda state: state.objective <= goal}
            result, ours = timed(mfkit.solve, problem, init=start, seed=seed, **stop)
            ours = ours if result.objective <= goal else np.inf
            return peer, ours, peer / ours

        mfkit.solve(problem, seed=0, max_iter=3)  # compile
        return f"`{own!r}`", *(f"{x:.3g}" for x in np.median([once(x) for x in range(3)], axis=0))

    cases = [(Smooth(100.0), lambda: penalties.GeneralizedL2Penalty(50 * roughness))]
    cases += [
        (TotalVariation(10.0), lambda: penalties.TotalVariationPenalty(5.0))
    ]  # it doubles that
    table(["penalty", "MatCoupLy, s", "mfkit, s", "times sooner"], (row(*case) for case in cases))
