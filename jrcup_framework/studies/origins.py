"""Tells the user's own code from what is installed, and identifies the latter."""

import hashlib
import importlib.util
import site
import sys
import sysconfig
from functools import cache
from importlib import metadata
from pathlib import Path

_OWN_PACKAGES = ("jrcup_framework", "jrcup_plugins")


def package_places(package: str) -> list[str]:
    """The folders of a top-level package, or the file of a module. It is not imported."""
    spec = importlib.util.find_spec(package)
    return [] if spec is None else list(spec.submodule_search_locations or filter(None, [spec.origin]))


@cache
def package_digest(package: str) -> str:
    """Of the source as this process first saw it, which is the code that it runs."""
    places = map(Path, package_places(package))
    files = [file for place in places for file in ([place] if place.is_file() else sorted(place.rglob("*.py")))]
    return hashlib.sha256("\0".join(file.read_text("latin-1") for file in files).encode()).hexdigest()


def installation_digest() -> str:
    """Of this framework and its built-in plugins."""
    return " ".join(map(package_digest, _OWN_PACKAGES))


@cache
def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("numpy", "scipy", "tensorly", "pymanopt")}


@cache
def is_installed(file: str) -> bool:
    roots = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    roots += [place for package in _OWN_PACKAGES for place in package_places(package)]
    roots += _libraries(tuple(sys.path))
    is_built_in = file.startswith(("<frozen", "built-in", "frozen"))
    return is_built_in or any(Path(file).is_relative_to(root) for root in roots)


@cache
def _libraries(search_path: tuple[str, ...]) -> list[str]:
    """What pip has put into folders elsewhere on the path, as with `--target` or a cluster's modules."""
    usual = {*site.getsitepackages(), site.getusersitepackages()}
    found = metadata.distributions(path=[folder for folder in search_path if folder not in usual])
    # Only an installation has a RECORD. A checkout's own egg-info has none.
    installed = [package for package in found if package.read_text("RECORD")]
    return list(
        {
            str(package.locate_file(file.parts[0]))
            for package in installed
            for file in package.files or ()
            if file.parts[0] != ".."
        }
    )


def is_users(module_name: str) -> bool:
    """Whether a module is a script, a notebook, or source that is not installed."""
    if module_name.partition(".")[0] in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    return module_name == "__main__" or file is None or not is_installed(file)
