"""Each kind of batch against sums over single entries."""

import numpy as np
import pytest
import scipy.sparse

import mfkit
from mfkit import HeterogeneousFactorization, Observed
from mfkit.data import as_data
from mfkit.problems import Batch
from mfkit.problems.sources import batching

ROWS = 12, 30, 9, 29, 30


def gaps(share):
    return lambda random, shape: 1.0 * (random.random(shape) >= share)


def with_nan(values, weights):
    return np.where(weights > 0, values, np.nan)


#: How a source's weights are drawn, how it is handed over, and whether its batch is of a fast kind.
CASES = {
    "complete": (gaps(0), with_nan, True),
    "sparse": (gaps(0), lambda values, weights: scipy.sparse.csr_array(values), True),
    "few gaps": (gaps(0.04), with_nan, True),
    "many gaps": (gaps(0.3), with_nan, True),
    "observed": (gaps(0.3), lambda x, w: Observed(scipy.sparse.csr_array(x * w)), True),
    "weights": (lambda random, shape: random.random(shape), lambda x, w: as_data(x, 3, w), False),
}


def lower_triangles(grams):
    return grams[:, *np.tril_indices(grams.shape[1])].T


@pytest.mark.parametrize("case", CASES)
def test_a_batch_computes_what_sums_over_entries_give(case):
    (draw, wrap, is_fast), random = CASES[case], np.random.default_rng(0)
    values = [(i + 1) * random.normal(size=(rows, 20)) for i, rows in enumerate(ROWS)]
    weights = [draw(random, x.shape) for x in values]
    sources = list(map(wrap, values, weights))
    problem = HeterogeneousFactorization(sources, 2, unique_rank=1, l2=0.3, balance=True)
    point = mfkit.core.Point(random.normal(size=block.shape) for block in problem.blocks)

    def check(batch, stack):
        assert (type(batch) is not Batch) == is_fast
        gradients, quadratics = batch.gradients(stack), batch.component_quadratics(stack)
        objective, of_scores = 0.0, {}

        def note(gram, cross, scores, members):
            for k, *quadratic in zip(range(len(batch.sources))[members], gram, cross, strict=True):
                of_scores[k] = quadratic
            return 2 * scores

        np.testing.assert_array_equal(batch.improved_scores(stack, note).scores, 2 * stack.scores)
        for k, source in enumerate(batch.sources):
            i = next(i for i, each in problem.sources.items() if each is source)
            x, w, rows = values[i], source.weight * weights[i], slice(ROWS[i])
            s, c = point[1 + 2 * i], np.vstack([point[0], point[2 + 2 * i]])
            slopes = w * (s.T @ c - x)
            objective += np.sum(slopes * (s.T @ c - x)) / 2 + 0.15 * (np.sum(s**2) + c[2] @ c[2])
            for got, expected in [
                (gradients[0][k][:, rows], c @ slopes.T),
                (gradients[1][k], s @ slopes),
                (quadratics[0][k], lower_triangles(np.einsum("ai,bi,ij->jab", s, s, w))),
                (quadratics[1][k], s @ (w * x)),
                (of_scores[k][0][:, rows], lower_triangles(np.einsum("aj,bj,ij->iab", c, c, w))),
                (of_scores[k][1][:, rows], c @ (w * x).T),
            ]:
                np.testing.assert_allclose(np.broadcast_to(got, expected.shape), expected)
        assert batch.measure(stack).objective == pytest.approx(objective)
        return [source.fit.data.shape[0] for source in batch.sources]

    batches = problem.sites.visit_batches(check, point)
    assert sorted(rows for batch in batches for rows in batch) == sorted(ROWS)
    assert len(batches) < len(ROWS)


@pytest.mark.parametrize("solver", ["auto", "hmf"])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_kind_and_the_size_of_the_batches_do_not_change_the_fit(monkeypatch, solver, missing):
    random = np.random.default_rng(0)
    sources = [with_nan(random.normal(size=(m, 20)), gaps(missing)(random, (m, 20))) for m in ROWS]

    def fit():
        problem = HeterogeneousFactorization(sources, 2, unique_rank=[1, 2, 1, 1, 0], balance=True)
        return mfkit.solve(problem, solver, seed=0, max_iter=6, tol=0).history.objective

    expected = fit()
    monkeypatch.setattr(batching, "_BATCH_NUMBERS", 1)
    monkeypatch.setattr("mfkit.problems.sources.group.thread_count", lambda batches, rank: 2)
    np.testing.assert_allclose(fit(), expected)
    monkeypatch.setattr("mfkit.problems.sources.group.thread_count", batching.thread_count)
    monkeypatch.setattr(batching, "_kind", lambda source: Batch)
    np.testing.assert_allclose(fit(), expected)
