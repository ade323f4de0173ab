"""Settings for the tests and for the examples in docstrings."""

import os
import sys

import pytest
from threadpoolctl import threadpool_limits

os.environ["MPLBACKEND"] = "agg"
if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has one core
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # for the processes that tests start
    # This one has loaded OpenMP already. BLAS keeps its threads, since tests check that results do
    # not depend on them.
    threadpool_limits(1, "openmp")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
