import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Numba makes so many objects as it compiles that frequent searches for cycles slow the tests down.
gc.set_threshold(50_000, 20, 100)

# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared_data():
    """Other people's data, which lies beside the checkout and is never copied into it."""
    folder = Path(os.environ.get("COMPARTMENTAL_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside data is absent; COMPARTMENTAL_TEST_DATA names its folder")
    return folder
