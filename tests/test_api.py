"""Programs rely on each line of public_api.txt: it must resolve, and take every call it once took.

`python -m tests.test_api` adds the names that are new. It drops none.
"""

import dis
import importlib
import inspect
import re
from pathlib import Path

import pytest

PINNED = Path(__file__).with_name("public_api.txt")
PLUGINS = ["bayes", "hals", "hmf", "naum", "palm", "relu", "standard", "symmetric"]
FOR_USERS = ["losses", "manifolds", "plot", "starts", "testing"]
FOR_PLUGINS = ["compiled", "core", "data", "fits", "problems"]
MODULES = ["mfkit", *(f"mfkit.{name}" for name in FOR_USERS + FOR_PLUGINS)]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("mfkit")


def signature(value):
    """Return the parameters of a function or a class as text, or "" for anything else."""
    function = value.__init__ if is_ours(value) else value
    if not (is_ours(value) or inspect.isfunction(function) or inspect.ismethod(function)):
        return ""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = (p.replace(annotation=p.empty) for p in parameters if p.name != "self")
    return str(inspect.Signature(list(bare)))


def members(owner):
    """Return what a class defines or annotates, and what its constructor sets."""
    names = {*vars(owner), *inspect.get_annotations(owner)}
    if inspect.isfunction(constructor := vars(owner).get("__init__")):
        stores = (x for x in dis.get_instructions(constructor) if x.opname == "STORE_ATTR")
        names |= {each.argval for each in stores}
    return {name for name in names if name[0] != "_" and not name.endswith("_request")}


def public_names():
    """Return the signature of each public name. A member goes with the class that brings it."""
    modules = map(importlib.import_module, [*MODULES, *(f"mfkit_{name}" for name in PLUGINS)])
    exports = {f"{m.__name__}.{x}": getattr(m, x) for m in modules for x in sorted(m.__all__)}
    classes = {value: name for name, value in reversed(exports.items()) if is_ours(value)}
    found = {name: signature(value) for name, value in exports.items()}
    for value, name in classes.items():
        known = {base for other in value.__mro__[1:] if other in classes for base in other.__mro__}
        for owner in (base for base in value.__mro__ if is_ours(base) and base not in known):
            found |= {f"{name}.{x}": signature(getattr(value, x, None)) for x in members(owner)}
    return found


def pinned_names():
    parts = (line.partition("(") for line in PINNED.read_text().splitlines())
    return {name: bracket + rest for name, bracket, rest in parts}


def present_signature(name):
    """Return the signature of a dotted name, wherever it is defined, or None if it is gone."""
    module = max((x for x in MODULES if name.startswith(f"{x}.")), key=len, default=None)
    module = module or name.partition(".")[0]
    export, _, member = name.removeprefix(f"{module}.").partition(".")
    value = getattr(importlib.import_module(module), export, None)
    if value is None or not member:
        return value if value is None else signature(value)
    if hasattr(value, member):
        return signature(getattr(value, member))
    return "" if any(member in members(base) for base in value.__mro__) else None


def parameters(text):
    """Return the positional and the keyword-only parameters, each with its default as text."""
    listed = re.findall(r"(?:[^,(]|\([^)]*\))+", text[1:-1])
    pairs = [each.strip().partition("=")[::2] for each in listed if each.strip() != "/"]
    star = next((at for at, (name, _) in enumerate(pairs) if name[0] == "*"), len(pairs))
    return dict(pairs[:star]), {name: default for name, default in pairs[star:] if name != "*"}


def is_compatible(old, new):
    """Say whether each call that the signature `old` took means the same to `new`."""
    if new is None or not old or old == "(*args, **kwargs)" or old == "(*arguments, **keywords)":
        return new is not None
    (positions, keywords), (new_positions, new_keywords) = parameters(old), parameters(new)
    before, now = positions | keywords, new_positions | new_keywords
    return (
        list(positions) == list(new_positions)[: len(positions)]
        and all(name in now and default in ("", now[name]) for name, default in before.items())
        and all(default or name in before or name[0] == "*" for name, default in now.items())
    )


def test_each_pinned_name_resolves_with_a_compatible_signature():
    pinned = pinned_names().items()
    assert [name for name, old in pinned if not is_compatible(old, present_signature(name))] == []


def test_each_public_name_is_pinned():
    assert sorted(public_names().keys() - pinned_names().keys()) == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(a, b=1, *, c=(2, 3))", True),
        ("(a=0, b=1, c=(2, 3), *, d=None)", True),
        ("(b=1, a=0, *, c=(2, 3))", False),
        ("(a, *, b=1, c=(2, 3))", False),
        ("(a, b=2, *, c=(2, 3))", False),
        ("(a, b=1, *, c=(2, 3), d)", False),
        ("(a, b=1)", False),
        (None, False),
    ],
)
def test_a_break_is_noticed(new, compatible):
    assert is_compatible("(a, b=1, *, c=(2, 3))", new) == compatible


def test_attributes_and_members_of_enums_are_pinned_too():
    assert {"mfkit.data.Data.matrix", "mfkit.core.Trait.SLACK"} <= pinned_names().keys()
    assert present_signature("mfkit.data.Data.gone") is None


if __name__ == "__main__":
    names = pinned_names()
    for name, new in public_names().items():
        names[name] = new if is_compatible(names.get(name, ""), new) else names[name]
    PINNED.write_text("".join(f"{name}{names[name]}\n" for name in sorted(names)))
