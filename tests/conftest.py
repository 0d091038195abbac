import gc
import importlib.metadata
import os
import signal

import numpy as np
import pytest
from hypothesis import settings

# pytest-xdist's workers inherit these. Idle threads that spin would take the other worker's core.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
if importlib.metadata.version("scikit-learn") == "1.6.0":  # its checks cannot be imported otherwise
    os.environ.setdefault("SCIPY_ARRAY_API", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

LONG_FILES = {
    "test_any_composition.py",
    "test_composition.py",
    "test_dask.py",
    "test_docs.py",
    "test_estimators.py",
    "test_process.py",
    "test_solvers.py",
}


def pytest_sessionstart(session):
    """Named in pyproject.toml, the class would import mfkit before coverage starts."""
    session.config.addinivalue_line("filterwarnings", "error::mfkit.FitWarning")


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and some tests send it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Start with the files that take longest, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, which it would scan again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def repeatable(monkeypatch):
    """Let calls without a seed differ from each other, but not from run to run."""
    generator, seeds = np.random.default_rng, np.random.SeedSequence(0)

    def seeded(seed=None):
        return generator(seeds.spawn(1)[0] if seed is None else seed)

    monkeypatch.setattr(np.random, "default_rng", seeded)


@pytest.fixture
def datasets():
    if "MFKIT_DATA" not in os.environ:
        pytest.skip("MFKIT_DATA does not name a folder of real data")
    from examples import datasets

    return datasets


@pytest.fixture
def fresh_registry(monkeypatch):
    """Let a test register plugins without leaving them behind."""
    monkeypatch.setattr("mfkit.core.discovery.registry._instances", [])
