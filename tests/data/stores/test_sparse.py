import numpy as np
import pytest
import scipy.sparse

from mfkit.data import as_data
from mfkit.data.stores.compressed import transposed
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


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("links", "rank"), [("near", 3), ("near", 20), ("near", 53), ("far", 20)])
def test_a_large_graph_gives_the_same_products_in_any_order(monkeypatch, symmetric, links, rank):
    monkeypatch.setattr("mfkit.data.stores.sparse._CACHE_BYTES", 0)
    random, size = np.random.default_rng(0), 3001
    starts, names = np.repeat(np.arange(size), 8), random.permutation(size)
    ends = (starts + random.integers(20 if links == "near" else size, size=len(starts))) % size
    matrix = scipy.sparse.csr_array((random.random(len(starts)), (names[starts], names[ends])))
    matrix = matrix + (matrix.T if symmetric else 2 * matrix.T)
    data, other = as_data(matrix, rank), random.random((rank, size))
    for side, operand in enumerate([matrix.T, matrix]):
        with sharded_threads():
            np.testing.assert_allclose(data.cross(side, other), other @ operand, rtol=1e-13)
    assert (data._reordered is not None) == (links == "near")


def test_the_transpose_on_threads_is_scipys():
    matrix = scipy.sparse.random_array((900, 700), density=0.15, rng=0, format="csr")
    with sharded_threads():
        ours, theirs = transposed(matrix), matrix.T.tocsr()
    for name in ("indptr", "indices", "data"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
