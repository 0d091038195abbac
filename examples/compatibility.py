"""Write docs/compatibility.md by trying every registered part on small problems."""

from pathlib import Path

import numpy as np
from pymanopt.manifolds import Stiefel

import mfkit
from mfkit import L1, L2, Factor, Factorization, NonNegative, Simplex, TopK
from mfkit.core import UnsupportedError

DATA = np.random.default_rng(0).random((9, 8))
GAPPED = np.where(np.eye(9, 8) > 0, np.nan, DATA)
CHAIN = np.eye(9, k=1) + np.eye(9, k=-1)


def plain(regularizer, data=DATA, **options):
    return lambda: Factorization(data, 2, left=regularizer, right=regularizer, **options)


def coupled(model):
    shapes = {"U": (9, 2), "S": (2, 2), "V": (2, 8)}
    factors = (Factor(*item, regularizer="nonnegative") for item in shapes.items())
    return mfkit.CoupledFactorization([mfkit.Term(DATA, model(*factors))])


PROBLEMS = {
    "free": plain(None),
    "`NonNegative`": plain(NonNegative()),
    "`L2` with gaps": plain(L2(0.1), GAPPED),
    "`L1`": plain(L1(0.01)),
    "`TopK`": plain(NonNegative() + TopK(4)),
    "`NonNegative` + `L0`": plain(NonNegative() + mfkit.L0(0.001)),
    "`Simplex` per embedding": plain(Simplex(per="embedding")),
    "`Graph`": lambda: Factorization(DATA, 2, left=mfkit.Graph(CHAIN, 0.1), right=L2(0.1)),
    "`OnManifold`": lambda: Factorization(DATA, 2, left=mfkit.OnManifold(Stiefel(9, 2))),
    "`OnManifold` + `L1`": lambda: Factorization(
        DATA, 2, left=mfkit.OnManifold(Stiefel(9, 2)) + L1(0.1), fixed={"right": DATA[:2]}
    ),
    "a sum with no prox": plain(TopK(4) + TopK(1, per="embedding")),
    "fixed components": plain(NonNegative(), fixed={"right": DATA[:1]}),
    "missing entries": plain(NonNegative(), GAPPED),
    "Huber loss": plain(NonNegative(), loss="huber"),
    "Kullback-Leibler": plain(NonNegative(), loss="kullback-leibler"),
    "symmetric": lambda: mfkit.SymmetricFactorization(DATA.T @ DATA, 2, regularizer=NonNegative()),
    "ReLU": lambda: mfkit.ReLUFactorization(np.maximum(DATA - 0.5, 0), 2),
    "heterogeneous": lambda: mfkit.HeterogeneousFactorization([DATA, GAPPED], 1),
    "three factors": lambda: coupled(lambda u, s, v: u @ s @ v),
    "offsets": lambda: coupled(
        lambda u, s, v: u @ v + Factor("b", (1, 8), regularizer="nonnegative")
    ),
    "CP": lambda: mfkit.TensorFactorization(DATA.reshape(3, 3, 8), 2, regularizers="nonnegative"),
    "custom": lambda: mfkit.CustomProblem(lambda x: ((x @ x.T - 1) ** 2).sum(), {"x": (4, 2)}),
}


def _wrappers():
    """Return the registered outer loops that run another loop."""
    loops = {"alternating": lambda sweep: sweep}
    for name in mfkit.available("outer_loops"):
        factory = mfkit.get("outer_loops", name)
        if "loop" in getattr(factory, "__dataclass_fields__", ()):
            loops[name] = factory
    return loops


LOOPS = _wrappers()


def attempt(problem, solver):
    """Return the result of two iterations, or the refusal if it comes before the first."""
    try:
        mfkit.solve(problem, solver, max_iter=0)
    except UnsupportedError as refusal:
        return refusal
    return mfkit.solve(problem, solver, seed=0, max_iter=2, tol=0)


def _table(solvers):
    """Return a row for each solver, which lists the fewer of the cases that it takes or refuses."""
    lines = ["| Name | Takes |", "|---|---|"]
    for name, solver in solvers.items():
        refused = [
            x for x in PROBLEMS if isinstance(attempt(PROBLEMS[x](), solver), UnsupportedError)
        ]
        taken = [x for x in PROBLEMS if x not in refused]
        most = "all but: " + ", ".join(refused) if refused else "all"
        lines.append(f"| `{name}` | {most if len(refused) < len(taken) else ', '.join(taken)} |")
    return "\n".join(lines)


def page():
    updates = {name: mfkit.Alternating(name) for name in mfkit.available("updates")}
    loops = {name: wrap(mfkit.Alternating("prox-gradient")) for name, wrap in LOOPS.items()}
    others = set(mfkit.available("solvers")) - {"auto", "variational"}
    names = ["auto", *sorted(others)]
    return f"""# What works with what

`python -m examples.compatibility` writes this page, by trying each part on these cases:
{", ".join(PROBLEMS)}.

A case that names a regularizer, a loss or gaps is a `Factorization`, in which the part must take
both factors. So a solver for symmetric problems lists only that case, though it takes gaps and
regularizers there, and an update that is missing here may still serve one factor. What a part
cannot take is refused before the first iteration, with the parts that would work. A `Bayesian`
problem is solved by `variational` alone, which takes no other.

## Updates

Each is `Alternating(update)`, with or without a line search. pymanopt's three optimizers may also
follow another update on any block.

{_table(updates)}

## Outer loops

Each runs `Alternating("prox-gradient")`.

{_table(loops)}

## Solvers

{_table({name: name for name in names})}
"""


if __name__ == "__main__":
    Path("docs/compatibility.md").write_text(page())
