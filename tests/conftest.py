import gc
import os
import signal
import sys

import pytest

# Graphs are many small objects without cycles, and the default would walk the whole heap every few tests.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Tests keep their machine code apart from the user's. The workers of one run share it."""
    folder = tmp_path_factory.getbasetemp()
    os.environ["ODEBOUND_CACHE"] = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "code")


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell's background job ignores Ctrl-C, which some tests send."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
