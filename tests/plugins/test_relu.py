import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import minimize

import mfkit
from helpers import assert_descends, assert_same_factors, iterates, peak_bytes
from mfkit import L1, L2, Graph, NonNegative, ReLUFactorization, Simplex, TopK, UnitBall
from mfkit.core import Point
from mfkit_palm import Bregman
from mfkit_relu import aapb, apb, l1_minus_l2


def factors(m, n, rank, seed):
    random = np.random.default_rng(seed)
    return random.standard_normal((m, rank)), random.standard_normal((rank, n))


def rectified(m, n, rank, seed, shift=0):
    return np.maximum(np.matmul(*factors(m, n, rank, seed)) - shift, 0)


M, START, WIDE = rectified(7, 6, 2, seed=0), factors(7, 6, 2, seed=1), rectified(60, 50, 3, seed=2)
RING = np.roll(np.eye(7), 1, 0) + np.roll(np.eye(7), -1, 0)
LAPLACIAN = 2 * np.eye(7) - RING
# The kernel bounds the Laplacian's norm by that of its absolute values, which is 4 for any ring.
RING_BOUND = 4

pytestmark = pytest.mark.filterwarnings("ignore:.*evaded:mfkit.FitWarning")


def slack(product, data=M):
    return np.where(data > 0, data, np.minimum(product, 0))


def squares(x):
    return np.sum(x * x)


# Table 2: the regularizers, the ℓ1 and ℓ2 strengths on each side, and the two special terms.
CASES = {
    "i": ({}, (0, 0), (0, 0), 0, 0),
    "ii": ({"left": L2(0.5), "right": L2(3.0)}, (0, 0), (0.5, 3.0), 0, 0),
    "iii": ({"left": L1(9.0), "right": L1(4.0)}, (9.0, 4.0), (0, 0), 0, 0),
    "iv": ({"left": Graph(RING, 2.0) + L2(0.5), "right": L2(3.0)}, (0, 0), (0.5, 3.0), 2.0, 0),
    "v": ({"left": l1_minus_l2(9.0, 0.7)}, (9.0, 0), (0, 0), 0, 0.7),
    "vi": ({"left": TopK(3), "right": TopK(1, per="embedding")}, (0, 0), (0, 0), 0, 0),
}


def equation_14(case, w, u0, v0, step=1.0):
    """Return the subproblem's smooth cost, for the step λ."""
    _, _, l2, graph, concave = CASES[case]
    size = np.linalg.norm(w) + graph * RING_BOUND
    theta = 3 * (squares(u0) + squares(v0)) + size
    p = step * ((u0 @ v0 - w) @ v0.T + graph * LAPLACIAN @ u0 - concave * u0) - theta * u0
    q = step * u0.T @ (u0 @ v0 - w) - theta * v0

    def cost(z):
        u, v = z[:14].reshape(7, 2), z[14:].reshape(2, 6)
        kernel = 0.75 * squares(z) ** 2 + size / 2 * squares(z)
        ridges = (l2[0] * squares(u) + l2[1] * squares(v)) / 2
        return np.vdot(p, u) + np.vdot(q, v) + kernel + step * ridges

    return cost


def flat(pair):
    return np.concatenate([x.ravel() for x in pair])


@pytest.mark.parametrize("case", ["i", "ii", "iii", "iv", "v"])
@pytest.mark.parametrize(("step", "slack_at"), [(1.0, "current"), (2.5, "extrapolated")])
def test_each_closed_form_agrees_with_a_numerical_minimiser(case, step, slack_at):
    problem, solver = (
        ReLUFactorization(M, 2, **CASES[case][0]),
        aapb(step_size=step, slack_at=slack_at),
    )
    first, second = iterates(problem, solver, 2, init=START)
    ahead = [x + 0.6 * (x - old) for x, old in zip(first, START, strict=True)]
    w = slack(np.matmul(*(first if slack_at == "current" else ahead)))
    cost, l1 = equation_14(case, w, *ahead, step), step * np.repeat(CASES[case][1], [14, 12])
    parts = minimize(
        lambda z: cost(z[:26] - z[26:]) + l1 @ (z[:26] + z[26:]),
        np.zeros(52),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(0, None)] * 52,
        options={"ftol": 1e-16, "gtol": 1e-9},
    ).x
    np.testing.assert_allclose(flat(second), parts[:26] - parts[26:], atol=2e-6)
    if l1.any():  # the threshold must remove some entries, and not all
        assert 0 < np.count_nonzero(flat(second)[l1 > 0]) < np.count_nonzero(l1)


@pytest.mark.parametrize("slack_at", ["current", "extrapolated"])
@pytest.mark.parametrize("step", [0.5, 3.0])
def test_aapb_follows_algorithm_2_with_a_stored_slack(step, slack_at):
    now = before = START
    problem = ReLUFactorization(M, 2, left=L1(0.2), right=L1(0.3))
    for got in iterates(problem, aapb(step_size=step, slack_at=slack_at), 10, init=START):
        u, v = (x + 0.6 * (x - old) for x, old in zip(now, before, strict=True))
        w = slack(np.matmul(*now) if slack_at == "current" else u @ v)
        theta = 3 * (squares(u) + squares(v)) + np.linalg.norm(w)
        p, q = step * (u @ v - w) @ v.T - theta * u, step * u.T @ (u @ v - w) - theta * v
        p, q = (-np.sign(x) * np.maximum(abs(x) - step * eta, 0) for x, eta in [(p, 0.2), (q, 0.3)])
        t = np.roots([3 * (squares(p) + squares(q)), 0, np.linalg.norm(w), -1]).real.max()
        now, before = (t * p, t * q), now
        assert_same_factors(got, now)


def test_the_defaults_are_the_printed_algorithm_and_apb_is_aapb_without_inertia():
    assert mfkit.get("solvers", "aapb")() == aapb(0.6, step_size=1, slack_at="current")
    assert apb(step_size=3) == aapb(0, step_size=3)


@pytest.mark.filterwarnings("ignore:.*never got below:mfkit.FitWarning")
def test_backtracking_tames_a_step_that_is_far_too_long():
    problem, options = ReLUFactorization(WIDE, 3), {"seed": 0, "max_iter": 30, "tol": 0}
    assert np.diff(mfkit.solve(problem, apb(step_size=300), **options).history.objective).max() > 0
    tamed = mfkit.solve(problem, apb(step_size=300, backtracking=True), **options)
    assert_descends(tamed.history.objective)
    assert tamed.objective < mfkit.solve(problem, "apb", **options).objective / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0}, r"step_size must lie in \(0, inf\)"),
        ({"slack_at": "extrapolate"}, "Did you mean 'extrapolated'"),
        ({"inertia": 1, "slack_at": "extrapolated"}, r"inertia must lie in \[0, 1\)"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        aapb(**options)


def test_a_solver_that_an_earlier_release_pickled_still_runs():
    step = Bregman(inertia=0.6)
    del vars(step)["step_size"]
    solver = pickle.loads(b"cmfkit_relu.partial_bregman\nTableTwo\n.")(step)
    problem = ReLUFactorization(M, 2)
    assert_same_factors(*(iterates(problem, s, 3, init=START)[-1] for s in (solver, "aapb")))


def test_the_hard_threshold_beats_a_numerical_minimiser_on_every_support_tried():
    problem = ReLUFactorization(M, 2, **CASES["vi"][0])
    both_alive = START[0], np.tile(np.eye(2), 3) * START[1]
    start = mfkit.solve(problem, init=both_alive, max_iter=0).factors
    got = flat(iterates(problem, "apb", 1, init=start)[0])
    cost = equation_14("vi", slack(start[0] @ start[1]), *start)

    def best_on(support):
        return minimize(lambda z: cost(z * support), got + 0.1, jac="3-point").fun

    assert cost(got) == pytest.approx(best_on(got != 0), abs=1e-6)
    for seed in range(10):
        draws = [np.random.default_rng(seed).random(x.shape) for x in start]
        other = flat(mfkit.solve(problem, init=draws, seed=0, max_iter=0).factors)
        assert cost(got) <= best_on(other != 0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("backtracking", [False, True])
@pytest.mark.filterwarnings("ignore:.*vanished:mfkit.FitWarning")
def test_apb_never_raises_the_objective(case, backtracking):
    problem = ReLUFactorization(M, 2, **CASES[case][0])
    result = mfkit.solve(problem, apb(backtracking=backtracking), init=START, max_iter=80)
    assert_descends(result.history.objective)


def test_extrapolation_then_backtracking_then_auto_each_get_further():
    problem = ReLUFactorization(WIDE, 3, left=L1(0.01), right=L1(0.015))
    solvers = ["apb", "aapb", aapb(backtracking=True), "auto"]
    objectives = [mfkit.solve(problem, s, seed=0, max_iter=40).objective for s in solvers]
    assert (np.diff(objectives) < 0).all()


@pytest.mark.parametrize(("solver", "inertia"), [("ppalm", 0), ("ippalm", 0.6)])
def test_ippalm_follows_algorithm_3(solver, inertia):
    def step(x, old, other, target):
        ahead, length = x + inertia * (x - old), 1 / (1.001 * np.linalg.norm(other, 2) ** 2)
        z = ahead - length * (ahead @ other - target) @ other.T
        return np.sign(z) * np.maximum(np.abs(z) - 0.1 * length, 0)

    (u, v), (old_u, old_v) = START, START
    for got in iterates(
        ReLUFactorization(M, 2, left=L1(0.1), right=L1(0.1)), solver, 8, init=START
    ):
        w = slack(u @ v)
        u, old_u = step(u, old_u, v, w), u
        v, old_v = step(v.T, old_v.T, u.T, w.T).T, v
        assert_same_factors(got, (u, v))


def test_three_block_extrapolates_the_slack_and_the_product():
    u, v = START
    product = u @ v
    w = slack(product)
    for got in iterates(ReLUFactorization(M, 2), "3b-nmd", 8, init=START):
        w = 1.7 * slack(product) - 0.7 * w
        u = w @ np.linalg.pinv(v)
        v = np.linalg.pinv(u) @ w
        product = 1.7 * u @ v - 0.7 * product
        assert_same_factors(got, (u, v))


@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, scipy.sparse.csc_array])
def test_the_objective_and_error_match_a_direct_computation_across_tiles(container):
    data = rectified(700, 900, 2, seed=3, shift=1)
    result = mfkit.solve(
        ReLUFactorization(container(data), 2, left=L1(0.1), right=UnitBall()), seed=0, max_iter=3
    )
    x = result.factors.left @ result.factors.right
    assert result.objective == pytest.approx(
        squares(slack(x, data) - x) / 2 + 0.1 * np.abs(result.factors.left).sum()
    )
    assert result.relative_error**2 == pytest.approx(
        squares(data - np.maximum(x, 0)) / squares(data)
    )


def test_the_hessian_product_is_the_change_of_the_gradient():
    point = Point([START[0].T.copy(), START[1]])
    model, direction = ReLUFactorization(M, 2).model(point, 1), factors(7, 6, 2, seed=4)[1]

    def gradient(v):
        return START[0].T @ (START[0] @ v - slack(START[0] @ v))

    change = (gradient(START[1] + 1e-6 * direction) - gradient(START[1])) / 1e-6
    np.testing.assert_allclose(model.hessian_product(START[1], direction), change, atol=1e-6)


def test_the_estimator_codes_rows_under_their_regularizer_and_reports_their_error():
    model = mfkit.ReLUDecomposition(
        2, regularizer_W=L2(0.5), regularizer_H=L2(0.5), max_iter=5, tol=0, random_state=0
    )
    fitted, h = model.fit_transform(M), model.components_
    assert model.reconstruction_err_**2 == pytest.approx(squares(M - np.maximum(fitted @ h, 0)))
    for w, rows in [(fitted, M), (model.transform(WIDE[:4, :6]), WIDE[:4, :6])]:
        np.testing.assert_allclose((w @ h - slack(w @ h, rows)) @ h.T + 0.5 * w, 0, atol=1e-4)


def test_auto_recovers_a_planted_matrix():
    assert mfkit.solve(ReLUFactorization(WIDE, 3), seed=0).relative_error < 1e-8


def test_auto_fits_the_mesh_graph(datasets):
    problem = ReLUFactorization(datasets.graph("netz4504_dual"), 10)
    assert (
        mfkit.solve(problem, seed=0, callback=lambda s: s.relative_error < 1e-4).status
        == "callback"
    )


def test_a_run_down_the_unbounded_penalty_is_reported_as_diverged():
    problem = ReLUFactorization(WIDE, 3, left=l1_minus_l2(0.01, 1.0))
    assert mfkit.solve(problem, "aapb", seed=0, max_iter=200).status == "diverged"


@pytest.mark.parametrize("solver", ["aapb", aapb(slack_at="extrapolated")])
def test_a_regularizer_with_no_closed_form_is_refused_naming_the_solvers_that_take_it(solver):
    with pytest.raises(TypeError, match=r"no closed form for Simplex.*'auto'.*'ippalm'"):
        mfkit.solve(ReLUFactorization(M, 2, left=Simplex()), solver)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"1 negative entry \(at row 0, column 1\)"):
        ReLUFactorization([[1, -1], [0, 2]], 1)
    with pytest.raises(ValueError, match=r"graph has 7 nodes.*has 6"):
        ReLUFactorization(M, 2, right=Graph(RING))
    with pytest.raises(ValueError, match="not symmetric"):
        Graph(np.triu(RING))
    with pytest.raises(ValueError, match="negative"):
        Graph(-RING)


@pytest.mark.parametrize("solver", ["auto", "hals", "palm-na", "bpg"])
def test_graph_regularised_nmf_reaches_a_stationary_point(solver):
    left, right = NonNegative() + Graph(RING, 0.5) + L2(0.1), NonNegative() + L2(0.1)
    problem = mfkit.Factorization(M, 2, left=left, right=right)
    u, v = (result := mfkit.solve(problem, solver, seed=0, tol=1e-12, max_iter=20000)).factors
    penalties = 0.5 * np.trace(u.T @ LAPLACIAN @ u) + 0.1 * (squares(u) + squares(v))
    assert result.objective == pytest.approx((squares(M - u @ v) + penalties) / 2)
    assert np.abs(np.minimum(u, (u @ v - M) @ v.T + 0.5 * LAPLACIAN @ u + 0.1 * u)).max() < 1e-4


def test_a_graph_from_samples_links_nearest_neighbours():
    points = np.array([[0.0], [1], [3], [10]])
    links = [
        -np.triu(Graph.from_samples(points, n_neighbors=2, mutual=m).laplacian.toarray(), 1)
        for m in (False, True)
    ]
    assert np.argwhere(links[0]).tolist() == [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3]]
    assert np.argwhere(links[1]).tolist() == [[0, 1], [0, 2], [1, 2], [2, 3]]


@pytest.mark.parametrize("solver", ["auto", "aapb"])
def test_the_slack_is_never_stored(solver):
    problem = ReLUFactorization(scipy.sparse.random_array((4000, 4000), density=2e-3, rng=0), 3)
    mfkit.solve(problem, solver, seed=0, max_iter=1)
    assert peak_bytes(lambda: mfkit.solve(problem, solver, seed=0, max_iter=2)) < 4000 * 4000
