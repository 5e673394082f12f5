"""Settings for the tests, and the names that docstring examples may use without defining them."""

import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import lexis

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def lung():
    """The lung cancer follow-up, unsplit, on the scale `tfe` in days."""
    return lexis.Lexis(
        lexis.datasets.load("lung"),
        exit={"tfe": "time"},
        exit_state="status",
        states={1: "Alive", 2: "Dead"},
    )


@pytest.fixture
def free_gigabytes(monkeypatch):
    """Sets the memory that is free, whatever earlier tests have left in this process."""
    return lambda size: monkeypatch.setattr("lexis.core.memory._budgets", lambda: [(size * 1e9, 0)])


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace, lung):
    doctest_namespace.update(lexis=lexis, np=np, pd=pd, lx=lung)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
