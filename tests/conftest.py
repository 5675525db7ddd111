import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

pytest_plugins = ["tests.fixtures"]
gc.set_threshold(100_000)  # as the command does, for quicker imports
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of public data that other people made."""
    folder = os.environ.get("LENSH0_REFERENCE_DATA")
    if not folder:
        pytest.skip("set LENSH0_REFERENCE_DATA to the folder of public reference data")
    return Path(folder).resolve()
