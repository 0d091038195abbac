"""Calls that are wrong in themselves, whatever the data, and what their errors must say."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pymanopt.manifolds import Sphere, Stiefel

import mfkit
from helpers import nmf
from mfkit import CustomProblem, NonNegative, OnManifold, SymmetricFactorization, solve
from mfkit.core import OuterLoop, PartError
from mfkit_hmf import FederatedAdamW
from samples import COUNTS, GAPPED

W, H = np.ones((12, 3)), np.ones((3, 12))
PLAIN, TABLE = nmf(COUNTS), pd.DataFrame(COUNTS)
SOURCES = mfkit.HeterogeneousFactorization([COUNTS] * 2, 1)
CUSTOM = CustomProblem(lambda x: (x**2).sum(), {"x": (2, 2)})


class Wordy(NonNegative):
    def value(self, x):
        return "zero"


class Forgetful(OuterLoop):
    def step(self, problem, point, state):
        pass


class Trespassing(OuterLoop):
    def step(self, problem, point, state):
        return point.replace(0, -point[0])


def corrupt():
    matrix = scipy.sparse.csr_array(COUNTS)
    matrix.indices[-1] = 99
    return matrix


CALLS = {
    "problem must be a Problem": lambda: solve(COUNTS),
    "updates is empty": lambda: mfkit.Alternating([]),
    r"Call it: NonNegative\(\)": lambda: nmf(COUNTS, left=NonNegative),
    "strength must be a number": lambda: mfkit.L1("1"),
    "no function marked": lambda: mfkit.register(object()),
    "overflows at the start": lambda: solve(PLAIN, init=(1e160 * W, H)),
    "or 2 matrices in the order left": lambda: solve(PLAIN, init=[W]),
    "matrices of the shapes": lambda: solve(CUSTOM, init=[W]),
    "init must be": lambda: solve(SOURCES, init=[W]),
    "needs a product of two factors.*Starts that take this problem: 'random'": lambda: solve(
        CUSTOM, init="svd"
    ),
    "needs two coupled factors": lambda: solve(PLAIN, init="spectral"),
    "needs the sources of": lambda: solve(PLAIN, init="projectors"),
    "needs the network of an autoencoder": lambda: solve(PLAIN, FederatedAdamW()),
    "nothing to solve": lambda: nmf(COUNTS, fixed={"left": W, "right": H}),
    "fixed must be a dict": lambda: nmf(COUNTS, fixed=H),
    "indices outside its shape": lambda: nmf(corrupt()),
    "Observed takes": lambda: mfkit.Observed(COUNTS),
    "4 missing.*every entry is needed": lambda: mfkit.Graph(GAPPED, 1.0),
    "takes a cost function": lambda: CustomProblem({"x": (2, 2)}, np.sum),
    "must be two numbers": lambda: CustomProblem(np.sum, {"x": 4}),
    "fixed must be dicts": lambda: CustomProblem(np.sum, {"x": (12, 3)}, fixed=W),
    "one number, not 'low'": lambda: solve(CustomProblem(lambda x: "low", {"x": (2, 2)})),
    "wholly fixed": lambda: CustomProblem(np.sum, {"x": (12, 3)}, fixed={"x": W}),
    "cannot be combined": lambda: SymmetricFactorization(COUNTS, 2, weights=COUNTS, operator=W),
    "Sphere": lambda: OnManifold(Sphere(4)),
    r"\(5, 3\)": lambda: nmf(COUNTS, left=OnManifold(Stiefel(5, 3))),
    "same regularizer on both sides": lambda: solve(
        SymmetricFactorization(COUNTS, 2, regularizer=["nonnegative", None], coupling=1), "sym-pgd"
    ),
    "Wordy": lambda: solve(nmf(COUNTS, left=Wordy())),
    "Forgetful.* did not return a Point": lambda: solve(PLAIN, Forgetful()),
    "infinite on block 'left'.*Trespassing": lambda: solve(PLAIN, Trespassing()),
    "restarts takes a factorization": lambda: mfkit.restarts(CUSTOM),
    "ranks must list": lambda: mfkit.select_rank(COUNTS, 3),
    "save takes a result": lambda: mfkit.save(PLAIN, "unused.npz"),
    "needs both W and H": lambda: mfkit.NMF(3, init="custom").fit(COUNTS, W=W),
    "Negative values.*input H": lambda: mfkit.NMF(3, init="custom").fit(COUNTS, W=W, H=-H),
    "2 columns, not 3": lambda: mfkit.NMF(3).fit(COUNTS).inverse_transform(W[:, :2]),
    "weights has the rows.*another order": lambda: nmf(TABLE, weights=TABLE.iloc[::-1]),
    "'right' has the columns.*order": lambda: nmf(TABLE, fixed={"right": TABLE.iloc[:2, ::-1]}),
    "'left' has the rows.*order": lambda: mfkit.ReLUFactorization(
        TABLE, 3, fixed={"left": TABLE.iloc[::-1, :2]}
    ),
    r"name alone.*strength.*Pass L1\(": lambda: nmf(COUNTS, left="l1"),
    "gamma must lie": lambda: mfkit.get("solvers", "palm")(gamma=0.1),
    "2-D matrix, not Factorization": lambda: mfkit.select_rank(PLAIN, [1]),
    "is nan.*undefined": lambda: solve(CustomProblem(lambda x: x.sum() * np.nan, {"x": (2, 2)})),
    "must be a Result, or a dict": lambda: mfkit.plot.convergence([PLAIN]),
    "exceeds n_samples=12": lambda: mfkit.SymmetricNMF(13).fit(COUNTS),
}


@pytest.mark.parametrize("message", CALLS)
def test_the_error_names_the_cause(message, fresh_registry):
    with pytest.raises((TypeError, ValueError, PartError), match=message):
        CALLS[message]()


@pytest.mark.parametrize("kind", [mfkit.NMF, mfkit.ReLUDecomposition])
def test_transform_warns_where_its_result_is_not_a_rows_own(kind):
    tied = kind(3, regularizer_W=mfkit.Simplex(), tol=0, max_iter=3).fit(COUNTS)
    with pytest.warns(mfkit.FitWarning, match="depends on the other rows"):
        tied.transform(COUNTS[:2])


def test_a_lone_row_with_no_data_gets_zeros_and_a_warning():
    model = mfkit.NMF(3, tol=0, max_iter=3).fit(COUNTS)
    with pytest.warns(mfkit.FitWarning, match="no data"):
        assert model.transform(np.full((1, 12), np.nan)).tolist() == [[0, 0, 0]]


def test_completing_a_plain_sparse_matrix_points_to_observed():
    with pytest.warns(mfkit.FitWarning, match="Observed"):
        mfkit.MatrixCompletion(2, l2=1.0, tol=0, max_iter=2).fit(scipy.sparse.csr_array(COUNTS))
