import gc
import os

# Nearly all of the tests' time is compilation. Set this to 0 to test fully optimised code.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin while other workers run
os.environ.setdefault("MPLBACKEND", "Agg")

gc.set_threshold(100_000, 50, 100)  # tracing makes millions of small objects

import pytest  # noqa: E402
from matplotlib import pyplot  # noqa: E402


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
