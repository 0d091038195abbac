"""The weight of the coupling, under its present name and its released one."""

import numpy as np
import pytest

import mfkit


class Subclass(mfkit.SymmetricFactorization):
    """A subclass is pickled with its attributes, and not with its constructor's arguments."""


def test_the_released_name_of_the_coupling_works_also_in_an_old_pickle():
    problem = Subclass(np.eye(3), 1, coupling=4.0)
    with pytest.warns(DeprecationWarning, match="Use coupling_weight"):
        assert problem.pull == 4
    state = dict(problem.__getstate__())
    state["pull"] = state.pop("coupling_weight")
    loaded = Subclass.__new__(Subclass)
    loaded.__setstate__(state)
    assert loaded.coupling_weight == 4
