import numpy as np
import pytest
import scipy.sparse

from mfkit.data import as_data
from mfkit.support.threads import sharded_threads


@pytest.mark.parametrize(
    ("dtype", "rank"), [("f8", 3), ("f8", 20), ("f8", 40), ("f8", 53), ("f4", 17)]
)
def test_compiled_products_match_scipy(dtype, rank):
    matrix = scipy.sparse.random_array((1501, 703), density=0.03, dtype=dtype, rng=0)
    data, random = as_data(matrix, rank), np.random.default_rng(0)
    for side, operand in enumerate([matrix.T, matrix]):
        other = random.random((rank, operand.shape[0])).astype(dtype)
        with sharded_threads():
            cross = data.cross(side, other)
        assert cross.dtype == dtype
        np.testing.assert_allclose(cross, other @ operand, rtol=100 * np.finfo(dtype).eps)
