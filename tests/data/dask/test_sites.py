import numpy as np
import pandas as pd
import pytest

import mfkit
from examples import sites
from helpers import planted_sources, subspace_error


def test_only_shared_sums_leave_the_workers_during_the_iterations(client):
    result, each, total = sites.traffic(client, "auto", 22, rows=4000)
    scores, data = 4000 * 5 * 8, 4000 * 50 * 8
    assert result.relative_error < 0.05
    assert 0 < each < scores / 10
    assert total < 6 * scores < data  # the scores travel at the start, the checks and the end


def test_futures_may_hold_frames_and_give_the_planted_split(client):
    sources, shared, unique = planted_sources(ranks=(2, 2, 2), missing=0.1)
    frames = [pd.DataFrame(x).add_prefix("gene ") for x in sources]
    held = dict(zip("abc", client.scatter(frames, hash=False), strict=True))
    result = mfkit.solve(mfkit.HeterogeneousFactorization(held, 2), seed=0, max_iter=25, tol=0)
    assert subspace_error(result.factors, shared, unique) < 1e-8
    assert result.labelled().shared.columns[0] == "gene 0"
    with pytest.raises(ValueError, match="infinite"):
        mfkit.HeterogeneousFactorization([client.scatter(np.full((3, 3), np.inf))], 1)
