import importlib
import sys
import textwrap
from importlib import metadata

import numpy as np
import pytest

import mfkit
from helpers import nmf, planted
from mfkit.core import PartError, Update

pytestmark = pytest.mark.usefixtures("fresh_registry")


class Cap(mfkit.Regularizer):
    def value(self, x):
        return 0.0 if x.max() <= 0.5 else np.inf

    def prox(self, x, step):
        return np.minimum(x, 0.5)


def offering(**parts):
    class Plugin:
        @mfkit.hookimpl
        def mfkit_regularizers(self):
            return parts

    return Plugin()


def test_a_registered_regularizer_works_by_name():
    mfkit.register(offering(cap=Cap))
    assert "cap" in mfkit.available("regularizers")
    assert mfkit.get("regularizers", "cap") is Cap
    result = mfkit.solve(nmf(planted(), left="cap"), seed=0)
    assert result.factors.left.max() <= 0.5
    assert result.relative_error < 0.05


def test_a_repeated_name_is_refused_whole():
    with pytest.raises(ValueError, match="'l1' is offered by several plugins"):
        mfkit.register(offering(cap=Cap, l1=Cap))
    assert "cap" not in mfkit.available("regularizers")
    assert mfkit.get("regularizers", "l1") is mfkit.L1


def test_the_built_in_plugins_come_from_entry_points_alone(monkeypatch):
    monkeypatch.setattr(metadata, "entry_points", lambda group: [])
    assert mfkit.available("solvers") == mfkit.available("regularizers") == []


def test_a_plugin_that_fails_to_import_leaves_the_others(monkeypatch):
    entries = [
        metadata.EntryPoint("a", "no_such_module", "mfkit"),
        *metadata.entry_points(group="mfkit"),
    ]
    monkeypatch.setattr(metadata, "entry_points", lambda group: entries)
    with pytest.warns(UserWarning, match="no_such_module"):
        assert {"hals", "palm"} <= set(mfkit.available("solvers"))


def test_a_plugin_can_choose_the_default_solver():
    class Plugin:
        @mfkit.hookimpl
        def mfkit_default_solver(self, problem):
            return "palm"

    mfkit.register(Plugin())
    auto, palm = (mfkit.solve(nmf(planted()), s, seed=0, max_iter=3) for s in ("auto", "palm"))
    assert auto.objective == palm.objective


def test_misspelt_kinds_and_hooks_are_named():
    class Plugin:
        @mfkit.hookimpl
        def mfkit_solver(self):
            return {}

    with pytest.raises(ValueError, match="Did you mean 'solvers'"):
        mfkit.available("solver")
    with pytest.raises(ValueError, match="Did you mean 'mfkit_solvers'"):
        mfkit.register(Plugin())


FAULTS = {
    "NaN": lambda x: x * np.nan,
    "shape": lambda x: x[:, 1:],
    "ZeroDivisionError": lambda x: 1 / 0,
}


@pytest.mark.parametrize("solver", ["auto", "palm", "palm-na", "bpg"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_regularizer_is_named(fault, solver):
    class Faulty(Cap):
        def prox(self, x, step):
            return FAULTS[fault](x)

    with pytest.raises(PartError, match=f"Faulty.*{fault}"):
        mfkit.solve(nmf(planted(), left=Faulty()), solver, seed=0)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_update_is_named(fault):
    class Faulty(Update):
        def apply(self, model, block, x, state):
            return FAULTS[fault](x)

    with pytest.raises(PartError, match=f"Faulty.*{fault}"):
        mfkit.solve(nmf(planted()), mfkit.Alternating(Faulty()), seed=0)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Install source code as the plugin `extra`."""

    def install(source):
        (tmp_path / "extra.py").write_text("import mfkit\n" + textwrap.dedent(source))
        entries = [
            *metadata.entry_points(group="mfkit"),
            metadata.EntryPoint("e", "extra", "mfkit"),
        ]
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(metadata, "entry_points", lambda group: entries)

    yield install
    sys.modules.pop("extra", None)


def test_a_plugin_may_be_imported_first_look_up_parts_and_have_optional_hooks(installed):
    installed("""
        base = mfkit.get("regularizers", "nonnegative")

        @mfkit.hookimpl
        def mfkit_regularizers():
            return {"extra": base}

        @mfkit.hookimpl(optionalhook=True)
        def mfkit_parts_of_the_future():
            return {}
    """)
    importlib.import_module("extra")
    assert mfkit.get("regularizers", "extra") is mfkit.NonNegative


def test_a_plugin_that_exits_is_skipped(installed):
    installed("raise SystemExit('no licence')")
    with pytest.warns(UserWarning, match="extra.*no licence"):
        assert "hals" in mfkit.available("solvers")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_plugin_that_repeats_names_spoils_no_default(installed):
    installed("""
        @mfkit.hookimpl
        def mfkit_initializers():
            return dict.fromkeys(["random", "svd", "nndsvd", "spectral", "projectors"], object)

        @mfkit.hookimpl
        def mfkit_losses():
            return {"squared": object}
    """)
    data = planted()
    for model in (mfkit.NMF(3), mfkit.NMF(3, n_init=2), mfkit.MatrixCompletion(3, l2=0.01)):
        assert model.fit(data).result_.relative_error < 0.1
    assert mfkit.SymmetricNMF(2).fit(data).result_.relative_error < 1
    assert mfkit.HeterogeneousMF().fit([data, data]).result_.relative_error < 0.1
    with pytest.raises(ValueError, match="'random' is offered by several"):
        mfkit.solve(nmf(data), init="random")
