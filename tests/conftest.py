import os
from pathlib import Path

# Before NumPy loads: the matrices are small, and the tests run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

SHARED = Path(os.environ.get("JRCUP_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def outside_data():
    """Files made by others, which cannot be part of this repository."""
    if not SHARED.is_dir():
        if os.environ.get("JRCUP_REQUIRE_DATA"):
            pytest.fail(f"{SHARED} is missing")
        pytest.skip("the outside data is not beside this checkout")
    return SHARED
