"""Settings for the tests and for the examples in docstrings."""

import os

# Test workers already fill the cores, and the idle threads of one worker's BLAS would slow the others.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(tryfirst=True)  # before tests are picked by their marks
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """Tests on outside data are of whole studies, and so slow."""
    for item in items:
        if isinstance(item, pytest.Function) and "outside" in item.function.__code__.co_names:
            item.add_marker(pytest.mark.slow)
