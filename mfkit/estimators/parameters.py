"""The options of a regularizer or a loss, as nested parameters of the estimator that holds it."""

import inspect
from typing import Any

from mfkit.core.loss import Loss
from mfkit.core.regularizer import Regularizer, Sum, add


def options_of(part: Any) -> dict[str, Any]:
    """Return the arguments from which a part could be built again. A sum has those of its terms."""
    if isinstance(part, Sum):
        each = [options_of(term) for term in part.terms]
        return {k: x for own in each for k, x in own.items() if sum(k in y for y in each) == 1}
    if not isinstance(part, Regularizer | Loss):
        return {}
    names = list(inspect.signature(type(part).__init__).parameters)[1:]
    return (
        {name: getattr(part, name) for name in names}
        if all(hasattr(part, x) for x in names)
        else {}
    )


def with_option(part: Any, name: str, value: Any) -> Any:
    """Return a new part that has another value of one option. The given part is not changed."""
    if isinstance(part, Sum):
        return add(with_option(x, name, value) if name in options_of(x) else x for x in part.terms)
    return type(part)(**options_of(part) | {name: value})
