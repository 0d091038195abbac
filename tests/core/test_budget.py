import math

import pytest

from mfkit.core import Budget


@pytest.mark.parametrize(
    ("budget", "progress"),
    [(Budget(1000, math.inf), 0.07), (Budget(20, math.inf), 0.5), (Budget(math.inf, 2.0), 1.0)],
)
def test_a_schedule_is_hurried_by_whichever_limit_is_nearer(budget, progress):
    assert budget.progress(100, 7, 1.4) == pytest.approx(progress)
