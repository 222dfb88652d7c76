"""Holds the numeric libraries to one thread, which also makes the numbers the same wherever they are computed."""

import sys
from functools import lru_cache
from typing import Any

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMEXPR", "NUMBA")} | {
    "VECLIB_MAXIMUM_THREADS": "1"
}
"""The environment of a worker, which reaches any library whenever it is loaded."""


def on_one_thread() -> Any:
    """A context for the libraries that are loaded by now."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)

    return _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """A controller sees only the libraries that were loaded before it, so each import calls for a new one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
