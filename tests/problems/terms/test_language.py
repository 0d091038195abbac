"""Random models against autograd on their naive formula, and models that are refused."""

import pickle

import autograd
import autograd.numpy as anp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mfkit
from mfkit import CoupledFactorization, Factor, Term
from mfkit.core import Point

pytestmark = pytest.mark.filterwarnings("ignore:.*no data:mfkit.FitWarning")

LOSSES = {
    "squared": lambda a, x: (a - x) ** 2 / 2,
    "huber": lambda a, x: anp.where(abs(a - x) < 1, (a - x) ** 2 / 2, anp.abs(a - x) - 0.5),
    "logistic": lambda a, x: anp.logaddexp(0, x) - a * x,
}


class Draw:
    """Draws an expression together with the function that computes it naively."""

    def __init__(self, seed):
        self.random, self.factors = np.random.default_rng(seed), []

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def factor(self, shape):
        alike = [factor for factor in self.factors if factor.shape == shape]
        if not alike or self.random.random() < 0.4:
            components = self.pick(None, None, "rows", "columns")
            alike = [Factor(f"F{len(self.factors)}", shape, components=components)]
            self.factors += alike
        factor = self.pick(*alike)
        return factor, lambda values: values[factor.name]

    def known(self, shape):
        array = self.random.standard_normal(shape) * (self.random.random(shape) < 0.7)
        return self.pick(array, scipy.sparse.csr_array(array)), lambda values: array

    def expression(self, shape, depth):
        (m, n), k = shape, self.pick(1, 2, 2, 3, 5)
        kind = self.pick("@", "@", "@", "+", "+", "T", "*") if depth else None
        if kind is None or self.random.random() < 0.15:
            return self.factor(shape)
        if kind == "T":
            a, f = self.expression((n, m), depth - 1)
            return a.T, lambda values: f(values).T
        if kind == "*":
            a, f = self.expression(shape, depth - 1)
            scale = self.pick(-0.7, self.random.random((m, 1)), self.random.random(n))
            return self.pick(scale * a, a * scale), lambda values: scale * f(values)
        shapes = [(m, k), (k, n)] if kind == "@" else [shape, self.pick(shape, (1, n), (m, 1))]
        known = self.pick(None, None, 0, 1)
        (a, f), (b, g) = (
            self.known(each) if i == known else self.expression(each, depth - 1)
            for i, each in enumerate(shapes)
        )
        if kind == "@":
            return a @ b, lambda values: f(values) @ g(values)
        if self.pick(True, False):
            return a + b, lambda values: f(values) + g(values)
        return b - a, lambda values: g(values) - f(values)

    def term(self):
        shape, loss = (self.pick(3, 5), self.pick(4, 5)), self.pick(*LOSSES, "squared")
        model, predict = self.expression(shape, 3)
        data = self.random.random(shape) * (self.random.random(shape) < 0.7)
        known = (self.random.random(shape) < 0.7) | np.eye(*shape, dtype=bool)
        gapped, where = np.where(known, data, np.nan), np.nonzero(known)
        given, data, known = self.pick(
            (data, data, 1),
            (np.asfortranarray(data), data, 1),
            (scipy.sparse.csr_array(data), data, 1),
            (0, 0 * data, 1),
            (gapped, data, known),
            (scipy.sparse.csr_array(gapped), data, known),
            (mfkit.Observed(scipy.sparse.coo_array((data[where], where), shape)), data, known),
            (da.from_array(gapped, 3), data, known),
        )
        arrays = [shape, (shape[0], 1), (1, shape[1])]
        weights = self.pick(None, None, 2.5, *map(self.random.random, arrays))
        scale = known * (1 if weights is None else weights)
        term = Term(given, model, loss=loss, weights=weights)
        return term, lambda values: anp.sum(scale * LOSSES[loss](data, predict(values)))


@pytest.mark.parametrize("seed", range(120))
def test_the_objective_and_the_block_models_are_those_of_the_naive_formula(seed):
    draw = Draw(seed)
    terms, costs = zip(*(draw.term() for _ in range(1 + seed % 3)), strict=True)
    problem = CoupledFactorization(terms)
    values = {f.name: 0.7 * draw.random.standard_normal(f.shape) for f in draw.factors}
    point = problem.as_point(values)

    def naive(values):
        return sum(cost(values) for cost in costs)

    assert problem.evaluate(point).objective == pytest.approx(naive(values))
    models = [problem.model(point, index) for index in range(len(values))]
    gradients = problem.pack(
        Point(m.gradient(x) for m, x in zip(models, point.values, strict=True))
    )
    for name, expected in autograd.grad(naive)(values).items():
        np.testing.assert_allclose(getattr(gradients, name), expected, 1e-8, 1e-9, err_msg=name)
    if not any(isinstance(term.data.matrix, da.Array) for term in terms):
        mfkit.testing.check_problem(problem)
        result = mfkit.solve(problem, init=values, max_iter=3)
        assert result.objective == pytest.approx(naive(result.factors._asdict()), abs=1e-9)
        assert result.objective < naive(values)


W, H, X = Factor("W", (6, 2)), Factor("H", (2, 4)), np.ones((6, 4))
TABLE = pd.DataFrame(X, list("abcdef"))
MISTAKES = {
    r"H of shape \(2, 4\) cannot be multiplied by W of shape \(6, 2\)": lambda: H @ W,
    r"W @ H of shape \(6, 4\) cannot be added to W of shape": lambda: W @ H + W,
    r"cannot be scaled by <1×6>": lambda: np.ones(6) * (W @ H),
    r"W @ H has shape \(6, 4\), but its data has shape \(4, 6\)": lambda: Term(X.T, W @ H),
    r"named 'W', of shapes \(6, 2\) and \(2, 4\)": lambda: CoupledFactorization(
        [Term(X, W @ Factor("W", (2, 4)))]
    ),
    "'my factor' cannot be an attribute": lambda: Factor("my factor", (1, 1)),
    "'lambda' cannot be an attribute": lambda: Factor("lambda", (1, 1)),
    "must hold a Factor": lambda: Term(X, X),
    "data comes first": lambda: Term(W @ H, X),
    "matrix or 0": lambda: Term(1, W),
    "entrywise product of W and W.*CustomProblem": lambda: W * W,
    "whole matrix.*CustomProblem": lambda: X * (W @ H),
    "function exp of W @ H.*CustomProblem": lambda: np.exp(W @ H),
    "power of W.*CustomProblem": lambda: W**2,
    r"dot does not take W\. Write matrix products with @": lambda: np.dot(W, H),
    r"dot does not take W\. Write": lambda: np.dot(X.T, W),
    "Write products with @": lambda: Term(X, X.T.dot(W)),
    "entrywise product of W and H.*write W @ H": lambda: W * H,
    r"transpose does not take W @ H\. Write \(W @ H\)\.T": lambda: np.transpose(W @ H),
    "function sum of W.*CustomProblem": lambda: np.sum(W),
    "slice of W.*Factor of its own": lambda: W[:, :2],
    "NaN or infinite": lambda: np.nan * X.T @ W,
    "list of Term": lambda: CoupledFactorization([W @ H]),
    r"Add NonNegative\(\) to 'W'": lambda: CoupledFactorization(
        [Term(X, W @ H, loss="kullback-leibler")]
    ),
    "labels of 'W' in another order": lambda: CoupledFactorization(
        [Term(TABLE, W @ H), Term(TABLE[::-1], W @ Factor("G", (2, 4)))]
    ),
    "unknown factor 'w'": lambda: mfkit.solve(
        CoupledFactorization([Term(X, W @ H)]), init={"w": X}
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_where_it_is_written(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


FRAME = pd.DataFrame(np.arange(1.0, 25).reshape(6, 4), list("abcdef"), list("wxyz"))
ROW, COLUMN = FRAME.sum(), FRAME.sum(axis=1).to_frame()
#: Terms with a labelled array, which is taken in the order that the slice gives.
LABELLED = {
    "multiplier": lambda at: [Term(FRAME, ROW.iloc[at] * (W @ H))],
    "row sizes": lambda at: [Term(FRAME, COLUMN.iloc[at] * (W @ H))],
    "divisor": lambda at: [Term(FRAME, (W @ H) / ROW.iloc[at])],
    "divisor of rows": lambda at: [Term(FRAME, (W @ H) / COLUMN.iloc[at])],
    "transposed": lambda at: [Term(FRAME.T, (W @ (H * ROW.iloc[at])).T)],
    "offset": lambda at: [Term(FRAME, ROW.iloc[at] + W @ H)],
    "offset of rows": lambda at: [Term(FRAME, W @ H - COLUMN.iloc[at])],
    "in a penalty": lambda at: [Term(FRAME, W @ H), Term(0, H - ROW.iloc[at])],
    "two arrays": lambda at: [Term(X, ROW * (W @ H) + ROW.iloc[at])],
    "summed over": lambda at: [Term(FRAME, W @ H), Term(np.ones((2, 6)), H @ FRAME.T.iloc[at])],
    "loss": lambda at: [Term(FRAME, W @ H, loss=mfkit.losses.Huber(ROW.iloc[at]))],
}


@pytest.mark.parametrize("name", LABELLED)
def test_labels_in_another_order_are_refused_wherever_they_stand(name):
    CoupledFactorization(LABELLED[name](slice(None)))
    with pytest.raises(ValueError, match="in another order"):
        CoupledFactorization(LABELLED[name](slice(None, None, -1)))


def test_labelled_arrays_count_as_their_numbers_and_may_differ_on_axes_that_are_not_tied():
    picks, random = Factor("picks", (2, 6)), np.random.default_rng(0)
    model = (W @ picks @ FRAME[::-1]) / ROW + ROW
    w, p = random.random(W.shape), random.random(picks.shape)
    problem, data, sums = CoupledFactorization([Term(FRAME, model)]), FRAME.values, ROW.values
    expected = np.sum((data - w @ p @ data[::-1] / sums - sums) ** 2) / 2
    assert problem.evaluate(problem.as_point((w, p))).objective == pytest.approx(expected)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_a_term_takes_sparse_weights(store):
    random = np.random.default_rng(0)
    data = random.random(X.shape) * (random.random(X.shape) < 0.5)
    w, h = random.random(W.shape), random.random(H.shape)
    weights = mfkit.SparseWeights(scipy.sparse.csr_array(9 * data), 0.5)
    problem = CoupledFactorization([Term(store(data), W @ H, weights=weights)])
    expected = np.sum(np.where(data > 0, 9 * data, 0.5) * (data - w @ h) ** 2) / 2
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert each.evaluate(each.as_point((w, h))).objective == pytest.approx(expected)


def test_a_model_prints_as_its_formula():
    V = Factor("V", (2, 4), regularizer=mfkit.L1(2))
    problem = CoupledFactorization([Term(X, W @ (H + V)), Term(0, W @ V, weights=5)])
    assert " ".join(str(problem).split()) == (
        "minimise ½‖<6×4> − (W @ (H + V))‖² + 5 · ½‖W @ V‖² + [L1(strength=2)](V)"
    )
    assert str(X - 2 * (H.T @ W.T).T) == "<6×4> - 2 * (H.T @ W.T).T"


def test_components_lie_along_the_side_that_products_sum_over():
    S, V, b = Factor("S", (2, 3)), Factor("V", (4, 3)), Factor("b", (1, 4))
    B, C = Factor("B", (2, 6), components="rows"), Factor("C", (6, 4))
    terms = [Term(X, W @ H + b), Term(X, W @ S @ V.T), Term(X, W @ B @ X + C)]
    shapes = {block.name: block.shape for block in CoupledFactorization(terms).blocks}
    assert list(shapes.values()) == [(2, 6), (2, 4), (4, 1), (3, 2), (3, 4), (2, 6), (4, 6)]
