"""The registry of parts, filled by plugins."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import pluggy

from mfkit.core.discovery.hookspecs import Hooks
from mfkit.core.discovery.roles import Role
from mfkit.support.errors import PartError, UnsupportedError, call_part
from mfkit.support.interrupts import postponing_ctrl_c
from mfkit.support.locks import fork_safe_lock
from mfkit.support.options import check_choice, quote

KINDS = {
    "regularizers": "regularizer",
    "losses": "loss",
    "updates": "update",
    "line_searches": "line search",
    "outer_loops": "outer loop",
    "initializers": "initializer",
    "solvers": "solver",
}
# Names that mfkit took after third parties could have registered them. Theirs take precedence.
_LATER_NAMES = {
    "auto",
    "gauss-newton",
    "coordinate-newton",
    "variational",
    "mcp",
    "monotone",
    "per-component",
    "scad",
    "smooth",
    "total-variation",
    "unimodal",
}
_INSTALLED = "Check that mfkit is installed: its own plugins are found through entry points."


class Registry:
    """The plugins and their parts. ``parts[kind][name][plugin]`` is a part's factory."""

    def __init__(self) -> None:
        self.manager = pluggy.PluginManager("mfkit")
        self.manager.add_hookspecs(Hooks)
        self.parts: dict[str, dict[str, dict[str, Callable[..., Any]]]] = {k: {} for k in KINDS}
        self.roles: dict[str, Callable[..., Any]] = {}
        # The installed plugins that are not loaded yet. mfkit's own come first: pluggy asks the
        # newest plugin first, so a third party's default solver then takes precedence.
        self.waiting = sorted(
            metadata.entry_points(group="mfkit"),
            key=lambda entry: (not entry.dist or entry.dist.name != "mfkit", entry.name),
        )
        self._own = {each.value for each in self.waiting if each.dist and each.dist.name == "mfkit"}
        self._loading = False

    def load_waiting(self) -> None:
        """Load installed plugins one by one: pluggy's own loader stops at the first that fails.

        A plugin may look parts up while it is being imported. Its hooks are not defined yet at that
        time, so it stays in `waiting` until a later call.
        """
        if self._loading:
            return
        self._loading = True
        try:
            for entry in [each for each in self.waiting if not _is_being_imported(each.module)]:
                with postponing_ctrl_c():  # a library that is half imported stays broken
                    self.waiting.remove(entry)
                    self._load(entry)
        finally:
            self._loading = False

    def _load(self, entry: metadata.EntryPoint) -> None:
        try:
            self.add(entry.load(), entry.value, allow_repeats=True)
        except (Exception, SystemExit) as error:
            warnings.warn(
                f"the mfkit plugin {entry.name!r} ({entry.value}) failed to load and is "
                f"skipped: {type(error).__name__}: {error}",
                stacklevel=2,
            )

    def add(self, plugin: object, label: str, *, allow_repeats: bool = False) -> None:
        """Add all of a plugin's parts or, if anything is wrong with it, none."""
        if self.manager.is_registered(plugin):
            return
        try:
            self.manager.register(plugin, name=f"{label}@{id(plugin):x}")
            offers = self._offers(plugin, label)
            for kind, name, _ in [] if allow_repeats else offers:
                if name in self.parts.get(kind, ()) and not self._gives_way(kind, name):
                    raise ValueError(_repeated(kind, name, [*self.parts[kind][name], label]))
        except BaseException:
            if self.manager.is_registered(plugin):
                self.manager.unregister(plugin)
            raise
        for kind, name, factory in offers:
            if kind == "roles":
                self.roles[name] = factory
                continue
            if self._gives_way(kind, name):
                self.parts[kind][name].clear()
            self.parts[kind].setdefault(name, {})[label] = factory

    def _gives_way(self, kind: str, name: str) -> bool:
        """Say whether only mfkit offers this name, and did not always, so others may have it."""
        offers = self.parts[kind].get(name, ())
        return name in _LATER_NAMES and len(offers) == 1 and set(offers) <= self._own

    def _offers(self, plugin: object, label: str) -> list[tuple[str, str, Callable[..., Any]]]:
        hooks = self.manager.get_hookcallers(plugin)
        if not hooks:
            raise ValueError(f"the plugin {label!r} has no function marked with mfkit.hookimpl.")
        others = self.manager.get_plugins() - {plugin}
        offers = []
        for hook in hooks:
            if not all(each.optionalhook for each in hook.get_hookimpls() if each.plugin is plugin):
                check_choice("hook", hook.name, [name for name in vars(Hooks) if name[0] != "_"])
            kind = hook.name.removeprefix("mfkit_")
            if kind not in (*KINDS, "roles"):
                continue
            for parts in call_part(label, self.manager.subset_hook_caller(hook.name, others)):
                if not isinstance(parts, Mapping) or not all(
                    isinstance(name, str) and callable(factory) for name, factory in parts.items()
                ):
                    raise PartError(f"{hook.name} of {label!r} must return {{name: factory}}.")
                offers += [(kind, name, factory) for name, factory in parts.items()]
        return offers


def _is_being_imported(module: str) -> bool:
    """Say whether this thread is running the top level of `module`, or of a package above it."""
    frame = inspect.currentframe()
    while frame:
        name = frame.f_globals.get("__name__")
        if frame.f_code.co_name == "<module>" and f"{module}.".startswith(f"{name}."):
            return True
        frame = frame.f_back
    return False


def _repeated(kind: str, name: str, plugins: list[str]) -> str:
    return f"the {KINDS[kind]} {name!r} is offered by several plugins: {quote(plugins)}."


_lock = fork_safe_lock()
_instances: list[Registry] = []


def _registry() -> Registry:
    with _lock:
        if not _instances:
            _instances.append(Registry())
        if _instances[0].waiting:
            _instances[0].load_waiting()
        return _instances[0]


def register(plugin: object) -> None:
    """Add a plugin to the registry, so that its parts can be used by name.

    Installed packages need no call: they are found through the entry-point group ``mfkit``.

    Parameters
    ----------
    plugin : module or object
        It has hooks, such as ``mfkit_solvers``, that are marked with `hookimpl`.

    Raises
    ------
    ValueError
        If it has no hook, a misspelt hook, or a name that is taken. None of its parts is then
        added.

    Examples
    --------
    >>> import mfkit
    >>> class Plugin:
    ...     @mfkit.hookimpl
    ...     def mfkit_regularizers(self):
    ...         return {"unit-box": lambda: mfkit.Box(0, 1)}
    >>> mfkit.register(Plugin())
    >>> mfkit.get("regularizers", "unit-box")()
    Box(low=0, high=1)
    """
    with _lock:
        _registry().add(plugin, getattr(plugin, "__name__", type(plugin).__name__))


def available(kind: str) -> list[str]:
    """List the registered parts of one kind.

    Parameters
    ----------
    kind : str
        "regularizers", "losses", "updates", "line_searches", "outer_loops", "initializers" or
        "solvers".

    Returns
    -------
    list of str
        Their names, in alphabetical order.

    Examples
    --------
    >>> import mfkit
    >>> "palm-na" in mfkit.available("solvers")
    True
    """
    check_choice("kind", kind, KINDS)
    return sorted(_registry().parts[kind])


def get(kind: str, name: str) -> Callable[..., Any]:
    """Look up the factory of a registered part.

    Parameters
    ----------
    kind : str
        The kind of part, as for `available`.
    name : str
        Its registered name.

    Returns
    -------
    callable
        A class or a function. Call it, with any options, to get the part.

    Examples
    --------
    >>> import mfkit
    >>> mfkit.get("regularizers", "top-k")(5)
    TopK(5)
    """
    names = available(kind)
    check_choice(KINDS[kind], name, names)
    offers = _registry().parts[kind][name]
    if len(offers) > 1:
        raise ValueError(_repeated(kind, name, list(offers)) + " Pass the object instead.")
    return next(iter(offers.values()))


def built_in(kind: str, given: Any) -> Any:
    """Return mfkit's own part of this name, even if a plugin repeats the name. Else `given`."""
    offers = _registry().parts[kind].get(given) if isinstance(given, str) else None
    return next(iter(offers.values()))() if offers else given


def _built(kind: str, name: str) -> Any:
    factory = get(kind, name)
    try:
        inspect.signature(factory).bind()
    except TypeError as error:
        raise TypeError(
            f"the {KINDS[kind]} {name!r} cannot be given by name alone: it is {error}. "
            f"Pass {getattr(factory, '__name__', name)}(...) instead."
        ) from None
    except ValueError:  # it has no signature to read
        pass
    return call_part(name, factory)


def resolve(kind: str, given: Any, base: type, argument: str) -> Any:
    """Turn an argument that may be a part, a name or a role into the part.

    Parameters
    ----------
    kind : str
        The kind of part, as for `mfkit.available`.
    given : object, str or Role
        What the user passed. A name or a role is built with no options.
    base : type
        The class of which the part must be an instance. Otherwise `TypeError` is raised.
    argument : str
        What the error calls the argument.

    Returns
    -------
    object
        The part.

    Examples
    --------
    >>> from mfkit.core import Regularizer, resolve
    >>> resolve("regularizers", "nonnegative", Regularizer, "left")
    NonNegative()
    """
    part = for_role(given)() if isinstance(given, Role) else given
    part = _built(kind, part) if isinstance(part, str) else part
    if not isinstance(part, base):
        hint = f" Call it: {part.__name__}()." if isinstance(part, type) else ""
        raise TypeError(
            f"{argument} must be an instance of {base.__name__} or a registered name, "
            f"not {part!r}.{hint}"
        )
    return part


def for_role(role: Role) -> Callable[..., Any]:
    """Look up the factory with which the plugins fill a role.

    Parameters
    ----------
    role : Role
        The role. If no plugin fills it, `UnsupportedError` is raised.

    Returns
    -------
    callable
        The factory. `Role` says what it takes and returns.

    Examples
    --------
    >>> from mfkit.core import LineSearch, Role, for_role
    >>> isinstance(for_role(Role.LINE_SEARCH)(), LineSearch)
    True
    """
    if (factory := _registry().roles.get(role)) is None:
        raise UnsupportedError(f"no plugin fills the role {role.value!r}. {_INSTALLED}")
    return factory


def select(kind: str, test: Callable[[Any], bool]) -> list[str]:
    """Return the names of the parts that pass `test` at their defaults, to suggest in an error."""

    def passes(name: str) -> bool:
        try:
            return test(get(kind, name)())
        except Exception:  # one faulty plugin must not hide the message
            return False

    return list(filter(passes, available(kind)))


def default_solver(problem: object) -> Any:
    """Return the solver, or its name, that the plugins choose for `problem`."""
    hook = _registry().manager.hook.mfkit_default_solver
    solver = call_part(hook.name, functools.partial(hook, problem=problem))
    if solver is None:
        raise UnsupportedError(
            f"no plugin has a default solver for {type(problem).__name__}. {_INSTALLED}"
        )
    return solver
