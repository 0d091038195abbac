"""Checks of the numbers, names and keywords that configure a part."""

import dataclasses
import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any, ParamSpec, Self, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Check an option that must be an integer.

    Parameters
    ----------
    name : str
        What the error calls the option.
    value : object
        What the user passed. Anything but an integer raises `TypeError`.
    least : int, default=1
        The smallest value allowed. A smaller one raises `ValueError`.

    Returns
    -------
    int
        The value.

    Examples
    --------
    >>> from mfkit.core import check_count
    >>> check_count("sweeps", 0)
    Traceback (most recent call last):
    ValueError: sweeps must be at least 1, not 0.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[)"
) -> float:
    """Check an option that must be a real number in an interval.

    Parameters
    ----------
    name : str
        What the error calls the option.
    value : object
        What the user passed. Anything but a real number raises `TypeError`, and a number outside
        the interval raises `ValueError`.
    low : float, default=0.0
        The lower end of the interval.
    high : float, default=inf
        The upper end.
    ends : str, default='[)'
        The interval's two brackets. A square one includes that end.

    Returns
    -------
    float
        The value.

    Examples
    --------
    >>> from mfkit.core import check_number
    >>> check_number("inertia", 1, high=1)
    Traceback (most recent call last):
    ValueError: inertia must lie in [0, 1), not 1.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value}.")
    return number


def check_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Check an option that must be one of some names, and suggest the nearest if it is not.

    Parameters
    ----------
    name : str
        What the error calls the option.
    value : object
        What the user passed. Anything but one of `choices` raises `ValueError`.
    choices : iterable of str
        The valid names.

    Examples
    --------
    >>> from mfkit.core import check_choice
    >>> check_choice("fill", "maen", ["zero", "mean"])
    Traceback (most recent call last):
    ValueError: unknown fill 'maen'. Did you mean 'mean'? Valid: 'zero', 'mean'.
    """
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}. {_suggest(value, choices)}")


def quote(names: Iterable[Any]) -> str:
    """List names for a message."""
    return ", ".join(map(repr, names)) or "none"


def _suggest(value: Any, choices: list[str]) -> str:
    nearest = difflib.get_close_matches(str(value).lower(), choices)
    return (f"Did you mean {quote(nearest)}? " if nearest else "") + f"Valid: {quote(choices)}."


@functools.lru_cache
def _options(function: Callable[..., Any]) -> list[str] | None:
    """Return the keywords that `function` takes, or None if it takes any."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return None
    return [name for name in parameters if name != "self"]


def check_keywords(owner: str, function: Callable[..., Any], keywords: Iterable[str]) -> None:
    valid = _options(function)
    for keyword in keywords:
        if valid is not None and keyword not in valid:
            raise TypeError(f"{owner} has no option {keyword!r}. {_suggest(keyword, valid)}")


def checks_keywords(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorate a function so that it answers a misspelt keyword with the nearest valid ones.

    Parameters
    ----------
    function : callable
        The function, such as a solver's recipe.

    Returns
    -------
    callable
        The function with that check.

    Examples
    --------
    >>> from mfkit.core import checks_keywords
    >>> @checks_keywords
    ... def recipe(sweeps=1): ...
    >>> recipe(sweps=2)
    Traceback (most recent call last):
    TypeError: recipe has no option 'sweps'. Did you mean 'sweeps'? Valid: 'sweeps'.
    """

    @functools.wraps(function)
    def checked(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        if keywords:
            check_keywords(function.__name__, function, keywords)
        return function(*arguments, **keywords)

    return checked


def withdraw_shortcuts(
    cls: type, base: type, formula: Iterable[str], shortcuts: Iterable[str]
) -> None:
    """Give `cls` the defaults of `base` for those `shortcuts` that describe an older `formula`.

    Both are names of members. A shortcut is outdated if `cls` inherits it from a class that is
    further away than one which defines a part of the formula.
    """

    def distance(name: str) -> int:
        return next(at for at, owner in enumerate(cls.__mro__) if name in vars(owner))

    nearest = min(map(distance, formula))
    for name in shortcuts:
        if nearest < distance(name) < cls.__mro__.index(base):
            setattr(cls, name, vars(base)[name])


class Part:
    """The base of what users configure: a readable `repr`, and help with a misspelt keyword."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        if keywords:
            check_keywords(cls.__name__, cls.__init__, keywords)
        return super().__new__(cls)

    def __init__(self) -> None:
        """Take no option, unless a subclass does."""

    def __repr__(self) -> str:
        """Write the part as a call, without the fields of a dataclass that have their defaults."""
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        given = [
            f"{field.name}={value!r}" if field.kw_only else repr(value)
            for field in fields
            if field.repr
            and ((value := getattr(self, field.name)) != field.default or not field.kw_only)
        ]
        return f"{type(self).__name__}({', '.join(given)})"


def check_names(argument: str, names: Iterable[Any], known: Collection[Any]) -> None:
    """Check that each of some terms' names, which need not be text, is known."""
    for name in names:
        if name not in known:
            raise ValueError(
                f"{argument} names no term with data: {name!r}. Valid: {quote(known)}."
            )
