import numpy as np
import pytest

import mfkit


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_case_is_a_valid_problem_in_the_precision_asked_for(dtype, monkeypatch):
    """Solving them all takes minutes with an empty cache, so only their construction is tried."""
    problems = []
    monkeypatch.setattr(mfkit, "solve", lambda problem, *_, **__: problems.append(problem))
    mfkit.precompile([dtype])
    assert problems
    starts = [
        problem.unpack(problem.random_factors(np.random.default_rng(0))) for problem in problems
    ]
    assert {factor.dtype for start in starts for factor in start} == {np.dtype(dtype)}
