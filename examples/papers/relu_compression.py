"""Compressing the sparse basis of an NMF of faces (Wang, Qu, Cui and Han, section 6.2)."""

import matplotlib.pyplot as plt
import numpy as np

import mfkit
from examples import datasets
from examples.papers.page import Page
from mfkit.core import Array

NONNEGATIVE = {"left": "nonnegative", "right": "nonnegative"}
#: For each set of faces, the rank of its NMF and the ranks to which the basis is compressed.
CASES = {"ORL_64x64": (100, [20, 45, 70]), "YaleB_32x32": (81, [25, 40, 55])}
METHODS = ["truncated SVD", "apb", "aapb", "auto"]
PUBLISHED = {("YaleB_32x32", 55): {"truncated SVD": 0.19, "apb": 0.17, "aapb": 0.16}}


def planted_faces() -> Array:
    """Return 60 images of 8 × 8 pixels in columns, which mix nine sparse parts."""
    random = np.random.default_rng(0)
    faces = np.maximum(random.standard_normal((64, 9)) - 0.5, 0) @ random.random((9, 60)) ** 3
    # Without noise, rounding would decide which entries of the fitted parts are exactly zero.
    return np.maximum(faces + 0.01 * random.standard_normal(faces.shape), 0)


def nmf_basis(faces: Array, rank: int) -> Array:
    """Return the parts that NMF finds, as columns of unit length."""
    problem = mfkit.Factorization(faces, rank, **NONNEGATIVE)
    basis = mfkit.solve(problem, seed=0, max_iter=300).factors.left
    return basis / np.linalg.norm(basis, axis=0)


def compressed(basis: Array, rank: int, method: str, max_iter: int) -> Array:
    """Return the positive part of a matrix of rank `rank` that stands for `basis`."""
    if method == "truncated SVD":
        u, values, v = np.linalg.svd(basis, full_matrices=False)
        return np.maximum(u[:, :rank] * values[:rank] @ v[:rank], 0)
    sparse = mfkit.TopK(int(rank / 1.2), per="embedding")
    problem = mfkit.ReLUFactorization(basis, rank, right=sparse)
    left, right = mfkit.solve(problem, method, seed=0, max_iter=max_iter, tol=0).factors
    return np.maximum(left @ right, 0)


def tol_nmf(faces: Array, basis: Array) -> float:
    """Return equation 23: the relative error of the best nonnegative mixtures of a basis."""
    problem = mfkit.Factorization(faces, basis.shape[1], **NONNEGATIVE, fixed={"left": basis})
    return mfkit.solve(problem, "anls", seed=0, max_iter=1).relative_error


def figures_1_to_3(page: Page) -> None:
    """Tabulate and draw both errors at each rank, and draw the last case's parts."""
    figure, grid = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    rows, cases = [], page.size(CASES, {"planted": (9, [4, 6])})
    for (name, (size, ranks)), axes in zip(cases.items(), grid, strict=False):
        faces = planted_faces() if page.quick else datasets.labelled(name)[0].T
        basis = nmf_basis(faces, size)
        whole, errors = tol_nmf(faces, basis), {method: [] for method in METHODS}
        for rank in ranks:
            print(f"{name}, rank {rank}", flush=True)
            versions = {each: compressed(basis, rank, each, page.size(200, 30)) for each in METHODS}
            cells, published = [], PUBLISHED.get((name, rank), {})
            for method, version in versions.items():
                error = tol_nmf(faces, version)
                own = np.linalg.norm(basis - version) / np.linalg.norm(basis)
                errors[method].append((own, error))
                cells.append(f"{error:.3f}" + f" ({published.get(method)})" * (method in published))
            rows.append((name, f"{size} → {rank}", f"{whole:.3f}", *cells))
        _draw_errors(axes, f"{name}, {size} parts", ranks, errors, whole)
    header = ["data", "rank", "uncompressed", METHODS[0], *(f"`{x}`" for x in METHODS[1:])]
    page.table("compression", header, rows)
    page.picture(figure, "relu_compression")
    plt.close(figure)
    figure = _draw_parts({"uncompressed": basis} | versions)
    page.picture(figure, "relu_parts")
    plt.close(figure)


def _draw_errors(
    axes: Array, title: str, ranks: list[int], errors: dict[str, list], whole: float
) -> None:
    for column, label in enumerate(["relative error of the basis", "Tol_NMF, of the faces"]):
        for method, pairs in errors.items():
            axes[column].plot(ranks, np.array(pairs)[:, column], "o-", label=method)
        axes[column].set(title=title, xlabel="compressed rank", ylabel=label, xticks=ranks)
    axes[1].axhline(whole, color="gray", linestyle="--", label="uncompressed")
    axes[1].legend()


def _draw_parts(versions: dict[str, Array]) -> plt.Figure:
    """Draw each version's parts as a square mosaic, above an enlargement of the last but one."""
    original = versions["uncompressed"]
    side, count = (round(length**0.5) for length in original.shape)
    figure, grid = plt.subplots(2, len(versions), figsize=(13, 5.4), layout="constrained")
    for (above, below), (method, basis) in zip(grid.T, versions.items(), strict=True):
        # The images were flattened column by column.
        parts = (basis / original.max(axis=0)).T.reshape(count, count, side, side).swapaxes(2, 3)
        shades = {"cmap": "gray_r", "vmin": 0, "vmax": 1}
        shown = above.imshow(parts.swapaxes(1, 2).reshape(count * side, -1), **shades)
        below.imshow(parts[-1, -2], **shades)
        above.set(title=method, xticks=[], yticks=[])
        below.set(title=f"{method}, part {count**2 - 1}", xticks=[], yticks=[])
    figure.colorbar(shown, ax=grid, shrink=0.7, label="pixel / the uncompressed part's largest")
    return figure
