"""What `--pipeline`, `--tracker` and `--workers` mean for a study."""

import importlib.util
import inspect
import os
import sys
from typing import Any

from ..errors import InputError, unknown_name
from ..io.files import reading
from ..registry import registered


def worker_count(given: int | None) -> int:
    return given or min(os.cpu_count() or 1, 4)


def trackers(names: list[str]) -> dict[str, Any]:
    return rivals(names, "tracker")


def rivals(names: list[str], kind: str = "pipeline") -> dict[str, Any]:
    """Each is a registered name, or `FILE.py:NAME` for such a thing, or a function of a capture, in that file."""
    found = {}
    for text in names:
        file, _, name = text.rpartition(":")
        name, rival = (name, _from_file(file, name, kind)) if file.endswith(".py") else (text, text)
        if name in found:
            raise InputError(f"the {kind} {name!r} is given twice; keep one")
        found[name] = rival
    return found


def _from_file(path: str, name: str, kind: str) -> Any:
    with reading(path) as file:
        file.stat()
    if getattr(module := sys.modules.get(file.stem), "__file__", None) != str(file):
        if module is not None:
            raise InputError(f"{path} has the name of a module that is already loaded; rename the file")
        # As when it is run: the modules beside it can be imported.
        sys.path.append(str(file.parent))
        spec: Any = importlib.util.spec_from_file_location(file.stem, file)
        sys.modules[file.stem] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    if any(entry.name == name and entry.origin.startswith(f"{file.stem}.") for entry in registered(kind)):
        return name
    if not hasattr(module, name):
        raise unknown_name(f"name in {path}", name, [public for public in vars(module) if not public.startswith("_")])
    rival = getattr(module, name)
    # A function without arguments builds a pipeline, as a registered one does.
    return rival() if inspect.isfunction(rival) and not inspect.signature(rival).parameters else rival
