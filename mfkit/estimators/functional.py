"""A replacement for scikit-learn's non_negative_factorization."""

import warnings
from typing import Any

from mfkit.core import Array
from mfkit.estimators.nmf import NMF


def non_negative_factorization(
    X: Any,
    W: Any = None,
    H: Any = None,
    n_components: int | str | None = "auto",
    *,
    init: Any = None,
    update_H: bool = True,
    solver: Any = "auto",
    beta_loss: float | str = "frobenius",
    tol: float = 1e-4,
    max_iter: int = 200,
    alpha_W: float = 0.0,
    alpha_H: float | str = "same",
    l1_ratio: float = 0.0,
    random_state: Any = None,
    verbose: int = 0,
    shuffle: bool = False,
    regularizer_W: Any = None,
    regularizer_H: Any = None,
) -> tuple[Array, Array, int]:
    """`NMF` as a function, with the arguments of scikit-learn's function of this name.

    Parameters
    ----------
    X : matrix of shape (n_samples, n_features)
    W, H : matrices, optional
        The start for ``init="custom"``.
    update_H : bool
        If false, `H` is known, and W is what `NMF.transform` finds for it.
    n_components, init, solver, beta_loss, tol, max_iter, alpha_W, alpha_H, l1_ratio
        As for `NMF`.
    random_state, verbose, shuffle, regularizer_W, regularizer_H
        As for `NMF`.

    Returns
    -------
    W : ndarray of shape (n_samples, n_components)
    H : ndarray of shape (n_components, n_features)
    n_iter : int

    Examples
    --------
    >>> non_negative_factorization([[2, 4, 3]], H=[[1, 2, 0], [0, 0, 1]], update_H=False)[0]
    array([[2., 3.]])
    """
    model = NMF(
        n_components,
        init=init,
        solver=solver,
        beta_loss=beta_loss,
        tol=tol,
        max_iter=max_iter,
        random_state=random_state,
        alpha_W=alpha_W,
        alpha_H=alpha_H,
        l1_ratio=l1_ratio,
        verbose=verbose,
        shuffle=shuffle,
        regularizer_W=regularizer_W,
        regularizer_H=regularizer_H,
    )
    # Whatever scikit-learn is set to make of a transformer's output, this returns arrays.
    model.set_output(transform="default")
    if update_H:
        return model.fit_transform(X, W=W, H=H), model.components_, model.n_iter_
    if H is None:
        raise ValueError("update_H=False needs the known H.")
    if W is not None:
        message = "When update_H=False, the provided initial W is not used."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    result = model._code_against(X, H)
    return result.factors.left, model.components_, result.n_iter
