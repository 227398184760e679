import importlib

import pytest
from jobs import ROOT


@pytest.fixture
def published(monkeypatch):
    """The module of the benchmark's problems."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("published")


@pytest.fixture
def generated(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("generated")
