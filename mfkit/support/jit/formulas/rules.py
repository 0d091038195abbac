"""The derivative of a formula in its second input. At a kink it is what autograd gives."""

import functools

from mfkit.support.jit.formulas.symbols import Formula


def _add(a: Formula, b: Formula) -> Formula:
    return b if a == 0 else a if b == 0 else ("add", a, b)


def _times(a: Formula, b: Formula) -> Formula:
    return 0.0 if 0 in (a, b) else b if a == 1 else a if b == 1 else ("multiply", a, b)


def _over(a: Formula, b: Formula) -> Formula:
    return 0.0 if a == 0 else ("divide", a, b)


def _minus(a: Formula) -> Formula:
    return -a if isinstance(a, float) else ("multiply", -1.0, a)


@functools.lru_cache(maxsize=1024)
def derivative(formula: Formula) -> Formula:
    """Return the formula of the derivative."""
    if isinstance(formula, float) or formula[0] == "input":
        return float(formula == ("input", 1))
    name, *operands = formula
    slopes = [derivative(x) for x in operands]
    if name == "where":
        return slopes[1] if slopes[1] == slopes[2] else ("where", operands[0], *slopes[1:])
    if name in ("sign", "less", "less_equal", "equal") or all(slope == 0 for slope in slopes):
        return 0.0
    if len(operands) == 1:
        return _chain_rule(name, formula, operands[0], slopes[0])
    return _of_two(name, formula, *operands, *slopes)


def _chain_rule(name: str, value: Formula, x: Formula, slope: Formula) -> Formula:
    factors: dict[str, Formula] = {
        "absolute": ("sign", x),
        "cos": _minus(("sin", x)),
        "exp": value,
        "expm1": ("exp", x),
        "sin": ("cos", x),
    }
    divisors: dict[str, Formula] = {
        "arctan": _add(1.0, _times(x, x)),
        "log": x,
        "log1p": _add(1.0, x),
        "sqrt": _times(2.0, value),
    }
    return _times(slope, factors[name]) if name in factors else _over(slope, divisors[name])


def _of_two(name: str, value: Formula, a: Formula, b: Formula, da: Formula, db: Formula) -> Formula:
    match name:
        case "add":
            return _add(da, db)
        case "subtract":
            return _add(da, _minus(db))
        case "multiply":
            return _add(_times(da, b), _times(a, db))
        case "divide":
            return _over(_add(da, _minus(_times(value, db))), b)
        case "maximum" | "minimum":
            chosen: Formula = ("where", ("equal", value, a), da, db)
            return ("where", ("equal", a, b), _times(0.5, _add(da, db)), chosen)
        case "logaddexp":
            shares = (("exp", ("subtract", x, value)) for x in (a, b))
            return _add(*map(_times, (da, db), shares))
    assert name == "power"
    lowered = _times(b, ("power", a, b - 1 if isinstance(b, float) else ("subtract", b, 1.0)))
    return _add(_times(da, lowered), _times(db, _times(value, ("log", a))))
