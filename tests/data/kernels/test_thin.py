import numpy as np
import pytest

from mfkit.data import as_data
from mfkit.data.kernels.thin import product, suits_kernels
from mfkit.support.threads import sharded_threads


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("dtype", "shape", "rank"),
    [
        ("f8", (1201, 133), 4),
        ("f8", (67, 4133), 13),
        ("f8", (512, 512), 30),
        ("f4", (333, 1077), 10),
    ],
)
def test_thin_products_match_blas(dtype, shape, rank, order):
    random, tolerance = np.random.default_rng(0), 100 * np.finfo(dtype).eps
    matrix = np.asarray(random.random(shape), dtype, order)
    left, right = (random.random((rank, size)).astype(dtype) for size in shape)
    assert suits_kernels(left, matrix)
    with sharded_threads():
        data = as_data(matrix, rank)
        found = data.cross(0, right), data.cross(1, left), product(left, right)
    for own, expected in zip(found, [right @ matrix.T, left @ matrix, left.T @ right], strict=True):
        assert own.dtype == dtype
        assert own.flags.c_contiguous
        np.testing.assert_allclose(own, expected, rtol=tolerance)
