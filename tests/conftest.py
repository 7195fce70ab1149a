import gc
import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data():
    """The folder of public plant logs."""
    if "DMPC_KOOPMAN_DATA" not in os.environ:
        pytest.skip("set DMPC_KOOPMAN_DATA to the folder of public plant logs")
    return Path(os.environ["DMPC_KOOPMAN_DATA"])


@pytest.fixture(autouse=True)
def _usual_logging():
    """Commands set the level for their whole process."""
    yield
    logging.getLogger("dmpc_koopman").setLevel(logging.NOTSET)


def pytest_collection_modifyitems(items):
    """The long tests of the whole product go first, so that the workers finish together."""
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)


def pytest_collection_finish():
    """Spare the garbage collector the million objects that torch and do-mpc import."""
    gc.freeze()
    gc.set_threshold(20_000)
