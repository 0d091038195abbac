import numpy as np

from examples.papers import a_naum
from examples.papers.page import Page


def test_every_experiment_runs_and_the_default_ends_lowest():
    page = Page("a-naum", quick=True)
    for experiment in a_naum.EXPERIMENTS:
        experiment(page)
    for default in page.tables["table-1, auto"]:
        for row in page.tables[f"table-1, λ = {default['λ']}"]:
            for method in a_naum.METHODS:
                assert 0 < float(default["relobj"]) <= 1.001 * float(row[f"`{method}`: relobj"])
    for row in page.tables["figure-1"] + page.tables["figure-2"]:
        relobj = {solver: float(row[f"`{solver}`"].split()[0]) for solver in a_naum.SOLVERS}
        assert relobj["auto"] <= 1.001 * min(relobj.values())
    gaps = [float(row["`a-naum`"].split()[-1]) for row in page.tables["figure-2"]]
    assert gaps[0] > 10 * gaps[1]  # a larger λ holds the factors closer


def test_the_mean_run_begins_when_all_have_and_keeps_the_end_of_a_shorter_one():
    short = a_naum.Run(np.array([8.0, 4.0]), np.array([1.0, 3.0]), 1.0)
    long = a_naum.Run(np.array([6.0, 2.0]), np.array([2.0, 5.0]), 3.0)
    relobjs, seconds, gap = a_naum.mean_run([short, long])
    assert (relobjs.tolist(), seconds.tolist(), gap) == ([7, 5, 3], [2, 3, 5], 2)
