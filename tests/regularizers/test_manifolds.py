"""Every manifold of pymanopt, alone and with other regularizers."""

import numpy as np
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient

import mfkit
from mfkit import L1, Alternating, Factorization, NonNegative, OnManifold
from mfkit_standard import Riemannian


def orthonormal(x):
    return np.allclose(x.T @ x, np.eye(x.shape[1]), atol=1e-6)


#: Each manifold, and the definition of its points.
TABLE = [
    (m.Euclidean(5, 3), lambda x: True),
    (m.Symmetric(3), lambda x: np.allclose(x, x.T, atol=1e-6)),
    (m.SkewSymmetric(4), lambda x: np.allclose(x, -x.T)),
    (m.Sphere(5, 3), lambda x: np.isclose(np.sum(x**2), 1)),
    (m.Oblique(5, 3), lambda x: np.allclose(np.sum(x**2, axis=0), 1)),
    (m.Stiefel(5, 3), orthonormal),
    (m.Grassmann(5, 3), orthonormal),
    (m.SpecialOrthogonalGroup(3), lambda x: orthonormal(x) and np.linalg.det(x) > 0),
    (
        m.SymmetricPositiveDefinite(3),
        lambda x: np.allclose(x, x.T, atol=1e-6) and np.linalg.eigvalsh(x)[0] > 0,
    ),
    (m.Positive(5, 3), lambda x: x.min() > 0),
    (m.PoincareBall(3, k=5), lambda x: np.linalg.norm(x, axis=1).max() < 1),
    (m.PSDFixedRank(5, 3), lambda x: True),
    (m.Elliptope(5, 3), lambda x: np.allclose(np.sum(x**2, axis=1), 1)),
]
REFUSED = [
    m.Sphere(4),
    m.Stiefel(5, 3, k=2),
    m.FixedRankEmbedded(5, 3, 2),
    m.ComplexGrassmann(5, 3),
    m.ComplexCircle(3),
    m.Product([m.Stiefel(5, 3), m.Sphere(3)]),
    m.SphereSubspaceIntersection(np.eye(4, 2)),
]
every_manifold = pytest.mark.parametrize(
    ("manifold", "holds"), TABLE, ids=[type(x).__name__ for x, _ in TABLE]
)


def planted(manifold, noise=0.0):
    constraint, random = OnManifold(manifold), np.random.default_rng(0)
    length, rank = constraint._shape
    design = random.standard_normal((30, rank))
    data = design @ constraint.draw((rank, length), random) + noise * random.standard_normal(
        (30, length)
    )
    return data, design, constraint


@every_manifold
def test_the_points_that_pymanopt_draws_meet_the_definition_and_stay_where_they_are(
    manifold, holds
):
    constraint = OnManifold(manifold)
    for seed in range(10):
        point = constraint._random_point(seed)
        assert holds(point)
        assert constraint.value(point.T) == 0
        np.testing.assert_allclose(constraint.prox(point.T, 1), point.T, atol=1e-9)


def test_each_embedding_lies_in_its_own_poincare_ball():
    design = np.linalg.qr(np.random.default_rng(0).standard_normal((30, 3)))[0]
    wanted = np.outer(np.ones(3), [9, 0.5, 0.5, -0.5, 0.5])
    right = OnManifold(m.PoincareBall(3, k=5))
    problem = Factorization(design @ wanted, 3, right=right, fixed={"left": design})
    found = mfkit.solve(problem, seed=0).factors.right
    assert np.linalg.norm(found, axis=0).max() < 1
    np.testing.assert_allclose(found, np.minimum(wanted, 3**-0.5), atol=1e-5)


@every_manifold
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_any_start_is_brought_onto_the_manifold(manifold, holds, dtype):
    data, design, constraint = planted(manifold)
    problem = Factorization(data.astype(dtype), design.shape[1], right=constraint)
    shape = problem.blocks[1].shape
    for init in ("random", "svd", "nndsvd", *((design, c * np.eye(*shape)) for c in (0, -3, 1e6))):
        result = mfkit.solve(problem, init=init, seed=0, max_iter=2)
        assert np.isfinite(result.objective)
        assert holds(result.factors.right.T.astype(float))


@every_manifold
@pytest.mark.parametrize(
    "update", ["auto", "trust-region", "conjugate-gradient", "steepest-descent"]
)
def test_a_planted_point_is_reached(manifold, holds, update):
    data, design, constraint = planted(manifold)
    problem = Factorization(data, design.shape[1], right=constraint, fixed={"left": design})
    solver = update if update == "auto" else Alternating(update)
    result = mfkit.solve(
        problem, solver, seed=1, callback=lambda state: state.relative_error < 1e-7
    )
    assert holds(result.factors.right.T)
    # A Riemannian step alone can run against the edge of an open set, and must then say so.
    assert result.relative_error < 1e-6 or (
        update != "auto" and constraint.convex and result.status != "converged"
    )


@every_manifold
@pytest.mark.parametrize("penalty", [mfkit.core.Free(), L1(2.0)], ids=repr)
def test_no_point_nearby_is_lower_when_the_data_lies_off_the_manifold(manifold, holds, penalty):
    data, design, constraint = planted(manifold, noise=6.0)
    problem = Factorization(
        data, design.shape[1], right=constraint + penalty, fixed={"left": design}
    )
    result, random = mfkit.solve(problem, seed=0, tol=1e-9), np.random.default_rng(0)
    x = result.factors.right
    assert (result.status, holds(x.T)) == ("converged", True)
    for size in np.geomspace(1e-4, 1e-1, 100):
        z = constraint.prox(x + size * random.standard_normal(x.shape), 1)
        assert np.sum((data - design @ z) ** 2) / 2 + penalty.value(z) > result.objective * (
            1 - 1e-7
        )


@pytest.mark.parametrize("manifold", REFUSED, ids=lambda x: type(x).__name__)
def test_a_manifold_of_anything_but_real_matrices_is_refused(manifold):
    with pytest.raises(TypeError, match="real matrices") as refusal:
        OnManifold(manifold)
    assert str(manifold) in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (m.Sphere(20), r"are vectors of length 20.*Oblique\(20, rank\)"),
        (m.Stiefel(5, 3, k=2), r"are arrays of shape \(2, 5, 3\)"),
        (m.ComplexGrassmann(5, 3), "are complex"),
        (m.FixedRankEmbedded(5, 3, 2), "are made of several arrays"),
        (m.Stiefel, "not <class"),
    ],
)
def test_a_refusal_says_what_the_points_are(given, message):
    with pytest.raises(TypeError, match=message):
        OnManifold(given)


def test_an_unknown_manifold_is_taken_only_if_its_retraction_leads_back_onto_it():
    def disguised(manifold):
        members = {k: getattr(manifold, k) for k in dir(manifold) if k[0] != "_"}
        return type(
            "Own", (), {k: staticmethod(v) if callable(v) else v for k, v in members.items()}
        )()

    with pytest.raises(TypeError, match="nothing says which matrices"):
        OnManifold(disguised(m.Symmetric(3)))
    data, design, _ = planted(m.Oblique(5, 3))
    problem = Factorization(
        data, 3, right=OnManifold(disguised(m.Oblique(5, 3))), fixed={"left": design}
    )
    for solver in (
        "auto",
        Alternating(Riemannian(ConjugateGradient(max_iterations=5, verbosity=0))),
    ):
        assert mfkit.solve(problem, solver, seed=0).relative_error < 1e-3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("other", [L1(8.0), NonNegative(), mfkit.TopK(6)], ids=repr)
@pytest.mark.filterwarnings("error")
def test_sparse_and_nonnegative_orthonormal_components_are_recovered(other, seed):
    random, atoms = np.random.default_rng(seed), np.kron(np.eye(3), np.ones(6)) / 6**0.5
    data = random.exponential([5, 4, 3], (150, 3)) @ atoms + 0.02 * random.standard_normal(
        (150, 18)
    )
    right = mfkit.solve(
        Factorization(data, 3, right=OnManifold(m.Stiefel(18, 3)) + other), seed=seed
    ).factors.right
    assert orthonormal(right.T)
    assert np.abs(right @ atoms.T).max(axis=0).min() > 0.99
    assert np.mean(right == 0) > 0.6
