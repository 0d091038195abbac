"""What users bring, through the functions and methods that take data beside a dictionary."""

import numpy as np
import pytest

import mfkit
from samples import CONTAINERS, COUNTS, DEGENERATE, EXPORTS, GAPPED, GAPS, UNUSABLE, contents

pytestmark = pytest.mark.filterwarnings("ignore:X does not have valid|X has feature names")


def shape(data):
    """Return the shape that a user would take `data` to have."""
    return (len(data), len(data[0])) if isinstance(data, list) else getattr(data, "shape", (1, 1))


def known(data):
    return 0.1 + np.random.default_rng(0).random((2, shape(data)[-1] or 1))


def dispersions(data):
    factors = np.full((shape(data)[0], 2), 4.0), known(data)
    return mfkit.losses.NegativeBinomial.estimate(data, factors).dispersion


ENTRIES = {
    "assign": lambda x: mfkit.assign(x, known(x)),
    "non_negative_factorization": lambda x: mfkit.non_negative_factorization(
        x, H=known(x), update_H=False
    )[0],
    "partial_fit": lambda x: (
        mfkit.MiniBatchNMF(2, random_state=0).partial_fit(x).partial_fit(x).components_
    ),
    "estimate": lambda x: dispersions(x),
}
each_entry = pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)


@each_entry
def test_any_container_or_mark_of_a_gap_gives_the_same_and_is_left_unchanged(entry):
    cases = [(COUNTS, {label: convert(COUNTS) for label, convert in CONTAINERS.items()})]
    for plain, others in [*cases, (GAPPED, GAPS)]:
        expected = entry(plain)
        for label, given in others.items():
            before = contents(given)
            np.testing.assert_allclose(entry(given), expected, 1e-3, 1e-3, err_msg=label)
            assert contents(given) == before, label


@each_entry
@pytest.mark.filterwarnings("ignore::mfkit.FitWarning")
def test_degenerate_data_gives_finite_numbers_and_unusable_data_its_cause(entry):
    for label, (data, _) in DEGENERATE.items():
        assert np.isfinite(entry(data)).all(), label
    exports = [(table, f"column {column!r}") for table, column in EXPORTS.values() if column]
    for data, message in [*UNUSABLE, *exports, (COUNTS - 3, "negative entries .the first")]:
        with pytest.raises((TypeError, ValueError), match=message):
            entry(data)


@pytest.mark.parametrize("name", ["assign", "non_negative_factorization"])
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_coefficients_follow_the_scale_and_keep_float32(name, scale):
    found = ENTRIES[name]((scale * COUNTS).astype(np.float32))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found / scale, ENTRIES[name](COUNTS), 1e-3, 1e-3)
