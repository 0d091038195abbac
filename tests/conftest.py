import os

import pytest
from hypothesis import settings

from mfkit.core import registry

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def datasets():
    if "MFKIT_DATA" not in os.environ:
        pytest.skip("MFKIT_DATA does not name a folder of real data")
    from examples import datasets

    return datasets


@pytest.fixture
def fresh_registry(monkeypatch):
    """Let a test register plugins without leaving them behind."""
    monkeypatch.setattr(registry, "_instances", [])
