"""One term of a coupled objective, as users write it."""

import numbers
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import scipy.sparse

from mfkit.core import Loss, check_number
from mfkit.core.loss import as_loss
from mfkit.data import Data, check_domain
from mfkit.data.build import as_arguments, as_data_or_empty
from mfkit.data.intake.tables import as_table
from mfkit.data.tensors import as_tensor, unfold
from mfkit.fits.entrywise import check_parameters
from mfkit.problems.pickling import PickledByArguments
from mfkit.problems.terms.cp import CP
from mfkit.problems.terms.expressions import Expression
from mfkit.problems.terms.fitted import expected
from mfkit.support.arrays import Array
from mfkit.support.memory import check_memory
from mfkit.support.options import Part


class Term(PickledByArguments, Part):
    """One term of a `CoupledFactorization`: ``Σ weights · loss(data, model)``.

    Parameters
    ----------
    data : matrix, or the number 0
        In any form that `Factorization` takes. With 0, the term is a penalty on `model`.
    model : Factor, or an expression in factors
        The formula that predicts the data, such as ``W @ H + b``. It has the data's shape.
    loss : str, Loss or callable, default="squared"
        As for `Factorization`. "squared" is ½(data − model)².
    weights : float or matrix, default=None
        One number for the whole term, or weights for its entries, as for `Factorization`. None
        gives each entry the weight 1.
    name : str, default=None
        How `select`, `explain` and `Result.predict` refer to the term. None means its position.

    Examples
    --------
    >>> import numpy as np
    >>> from mfkit import Factor, Term
    >>> W, H = Factor("W", (6, 2)), Factor("H", (2, 4))
    >>> Term(np.ones((6, 4)), W @ H)
    ½‖<6×4> − (W @ H)‖²
    >>> Term(0, W @ H, weights=5)
    5 · ½‖W @ H‖²
    """

    name: Hashable = None
    #: For a `CP` model: the data, the weights and the loss, as they were before unfolding.
    _tensor: tuple[Any, Any, Loss] | None = None

    def __init__(
        self,
        data: Any,
        model: Expression,
        *,
        loss: Loss | str | Callable[[Any, Any], Any] = "squared",
        weights: Any = None,
        name: Hashable = None,
    ) -> None:
        self.name = name
        if not isinstance(model, Expression):
            swapped = " The data comes first." * isinstance(data, Expression)
            dotted = " Write products with @." * (getattr(model, "dtype", None) == np.dtype(object))
            raise TypeError(
                f"the model of a term must hold a Factor, but it is "
                f"{type(model).__name__}.{swapped}{dotted} "
                "A model that is no sum of matrix products is written as a CustomProblem."
            )
        if isinstance(data, Expression):
            raise TypeError(f"the data of a term must be known. Write Term(0, {data} - ({model})).")
        self.model, self.loss, self.weight = model, as_loss(loss), 1.0
        if np.isscalar(weights) or getattr(weights, "shape", None) == ():
            self.weight, weights = check_number("weights", np.asarray(weights).item()), None
        self.has_data = not isinstance(data, numbers.Number)
        if isinstance(model, CP):
            self._read_tensor(data, weights)
            return
        if not self.has_data:
            if data != 0:
                raise ValueError(f"the data of a term must be a matrix or 0, not {data!r}.")
            check_memory(f"the rows and columns of {model}", sum(model.shape), np.dtype(float))
            data = scipy.sparse.csr_array(model.shape)
        title = f"the data of {model}"
        self.data: Data = (
            data
            if isinstance(data, Data)
            else as_data_or_empty(as_table(title, data), int(self.has_data), weights, name=title)
        )
        if self.data.shape != model.shape:
            raise ValueError(
                f"{model} has shape {model.shape}, but its data has shape {self.data.shape}."
            )
        check_domain(self.data, self.loss, title)
        check_parameters(self.loss, self.data)

    def _read_tensor(self, data: Any, weights: Any) -> None:
        model: Any = self.model
        model._check_shape(getattr(data, "shape", None) or np.shape(data))
        self._tensor = data, weights, self.loss
        unfolded, shape, self._labels = as_tensor(f"the data of {model}", data, weights, self.loss)
        self.data, *self._fibres = unfolded
        self.loss = self.loss.cut(lambda x: unfold(np.broadcast_to(np.asarray(x), shape), 0))
        check_domain(self.data, self.loss, f"the data of {model}")

    def _predict(self, result: Any, at: Any) -> Array:
        return expected(
            self._tensor[2] if self._tensor else self.loss,
            self.model._predict(result, at),
            self.model.shape,
            at,
        )

    def _arguments(self) -> dict[str, Any]:
        data, weights, loss = self._tensor or (*as_arguments(self.data), self.loss)
        weights = self.weight if weights is None else weights
        return {
            "data": data if self.has_data else 0,
            "model": self.model,
            "loss": loss,
            "weights": weights,
            "name": self.name,
        }

    def __repr__(self) -> str:
        data = f"<{'×'.join(map(str, self.model.shape))}>" if self.has_data else "0"
        weight = f"{self.weight:g} · " * (self.weight != 1)
        if not self.loss.is_squared:
            return f"{weight}{self.loss!r}({data}, {self.model})"
        return (
            f"{weight}½‖{data} − ({self.model})‖²" if self.has_data else f"{weight}½‖{self.model}‖²"
        )
