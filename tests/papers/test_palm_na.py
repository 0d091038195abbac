import numpy as np
import pytest

import mfkit
from examples.baselines import mfkit_baselines
from examples.baselines.mfkit_baselines.co_hals import co_hals
from examples.papers import palm_na
from examples.papers.page import Page
from helpers import assert_same_factors, iterates, keep_largest, nmf, planted, random_start
from mfkit import NonNegative, TopK

A = planted()
SPARSE = NonNegative() + TopK(12)


def test_co_hals_minimises_over_each_component_with_a_proximal_term():
    x, y = random_start(A.shape)
    x, epsilon = keep_largest(x, 12), 0.3
    for got in iterates(nmf(A, left=SPARSE), co_hals(epsilon), 5, init=(x, y)):
        for k in range(3):
            rest = A - x @ y + np.outer(x[:, k], y[k])
            x[:, k] = keep_largest((rest @ y[k] + epsilon * x[:, k]) / (y[k] @ y[k] + epsilon), 12)
        for k in range(3):
            rest = A - x @ y + np.outer(x[:, k], y[k])
            y[k] = np.maximum(x[:, k] @ rest + epsilon * y[k], 0) / (x[:, k] @ x[:, k] + epsilon)
        assert_same_factors(got, (x, y))


def test_the_baselines_are_found_by_name_only_once_registered():
    assert "co-hals" not in mfkit.available("solvers")
    mfkit_baselines.register()
    mfkit_baselines.register()
    with pytest.raises(TypeError, match="'SmoothedHALS' cannot handle TopK"):
        mfkit.solve(nmf(A, left=TopK(2, per="embedding")), "co-hals")


def test_a_run_counts_with_the_error_that_it_had_reached_by_then():
    short = palm_na.Run(np.array([0, 1.0]), np.array([8.0, 4.0]), None)
    long = palm_na.Run(np.array([0, 2.0, 4.0]), np.array([8.0, 2.0, 0.0]), None)
    assert palm_na.mean_error([short, long], [0.5, 1, 3, 4]).tolist() == [8, 6, 3, 2]


def test_every_experiment_runs():
    page = Page("palm-na", quick=True)
    for experiment in palm_na.EXPERIMENTS:
        experiment(page)
    floor = np.linalg.norm(np.linalg.svd(palm_na.images("planted"), compute_uv=False)[4:])
    loose, tight = (
        {row["solver"]: row["15 s"].split()[0] for row in page.tables[name]}
        for name in ("table-1", "table-2")
    )
    assert floor < float(loose["`auto`"]) < float(tight["`auto`"]) < 1
    assert float(loose["`auto`"]) <= float(loose["`hals`"])
    for row in page.tables["other-data"]:
        assert floor < float(row["`auto`"].split()[0]) <= float(row["`hals`"].split()[0])
