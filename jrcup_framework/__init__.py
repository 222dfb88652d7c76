"""Joint RIS calibration and user positioning: records, components, pipelines and comparisons."""

from importlib import import_module
from typing import Any

import lazy_loader

__version__ = "0.3.0"

# The names are those of `__init__.pyi`. They load on first use, so that the command line starts without NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __reduce_ex__(protocol: int) -> tuple[Any, ...]:
    """A script's components refer to this module, which lazy-loader gives a class that pickle does not know."""
    return import_module, (__name__,)
