import pytest

from examples.baselines.mfkit_baselines import general
from mfkit.testing import check_solver


@pytest.mark.parametrize("name", general.mfkit_solvers())
def test_each_general_baseline_reaches_the_minimum(name):
    check_solver(general.mfkit_solvers()[name]())
