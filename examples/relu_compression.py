"""Compress the sparse basis of an NMF of faces (Wang, Qu, Cui and Han, section 6.2)."""

import numpy as np

import mfkit
from examples import datasets
from examples.report import keep, table

NONNEGATIVE = {"left": "nonnegative", "right": "nonnegative"}
CASES = {"ORL_64x64": (100, [20, 45, 70]), "YaleB_32x32": (81, [25, 40, 55])}


def tol_nmf(faces, basis):
    """Equation 23: the error of the best nonnegative mix of a basis."""
    problem = mfkit.Factorization(faces, basis.shape[1], **NONNEGATIVE, fixed={"left": basis})
    return mfkit.solve(problem, "anls", seed=0).relative_error


def rows():
    for name, (size, ranks) in CASES.items():
        faces = datasets.labelled(name)[0].T
        basis = mfkit.solve(
            mfkit.Factorization(faces, size, **NONNEGATIVE), seed=0, max_iter=300
        ).factors.left
        basis /= np.linalg.norm(basis, axis=0)
        u, values, v = np.linalg.svd(basis, full_matrices=False)
        whole = f"{tol_nmf(faces, basis):.3f}"
        for rank in ranks:
            versions = [np.maximum(u[:, :rank] * values[:rank] @ v[:rank], 0)]
            for solver in ("aapb", "auto"):
                sparse = mfkit.TopK(int(rank / 1.2), per="embedding")
                model = mfkit.ReLUDecomposition(
                    rank, regularizer_H=sparse, solver=solver, max_iter=200, tol=0, random_state=0
                )
                versions.append(model.inverse_transform(model.fit_transform(basis)))
            yield name, f"{size} → {rank}", whole, *(f"{tol_nmf(faces, x):.3f}" for x in versions)
    shown = np.vstack([x.T[:10] for x in (basis, versions[0], versions[2])])
    keep(mfkit.plot.images(shown, (32, 32), order="F", columns=10), "compression")


if __name__ == "__main__":
    table(["data", "rank", "uncompressed", "truncated SVD", "aapb", "auto"], rows())
