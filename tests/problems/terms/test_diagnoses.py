"""The warnings about penalties are given when they are true, and only then."""

import numpy as np
import pytest

import mfkit
from helpers import planted
from mfkit import L1, L2, Box, Factorization, NonNegative

pytestmark = pytest.mark.filterwarnings("error")
A = planted()


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (A, {"left": L2(0.01), "right": L2(0.01), "fixed": {"right": np.zeros((1, 24))}}),
        (-A, {"left": NonNegative() + L1(1e-6), "right": Box(0, 1)}),
        (A, {"left": L1(0.01), "right": Box(-0.1, np.inf)}),
        (A, {"left": L1(0.01), "right": Box(0, 1e20)}),
        (A, {"left": L1(0.01), "right": mfkit.Simplex()}),
        (A, {"left": L1(0.01) + Box(0.01, np.inf)}),
        (A, {"left": mfkit.L0(1e-6)}),
    ],
)
def test_no_false_warning_is_given(data, options):
    assert mfkit.solve(Factorization(data, 3, **options), seed=0, max_iter=20).n_iter > 0


def test_only_the_components_that_a_penalty_removed_are_counted():
    problem = Factorization(A, 3, left=L1(1e6), right=L2(1), fixed={"right": np.zeros((1, 24))})
    with pytest.warns(mfkit.FitWarning, match="2 of 3 components vanished"):
        mfkit.solve(problem, seed=0)
