"""A folder of files that we write and the user may then edit. What the user changed is never overwritten."""

import contextlib
import hashlib
import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path

from ..errors import JrcupWarning
from .files import writing

_WRITTEN = ".written.json"
"""The digest of each file as we last wrote it. Without it, every file counts as edited."""


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _written(out: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((out / _WRITTEN).read_bytes())["files"])
    return {}


def edited(out: Path, files: Iterable[Path]) -> list[Path]:
    written = _written(out)
    return [file for file in files if file.is_file() and _digest(file) != written.get(file.name)]


def set_aside(out: Path, files: Sequence[Path], what: str) -> None:
    """Moves the files to `previous/<n>`, with a warning that says `what` they were, unless that is empty."""
    if not files:
        return
    aside = next(place for n in count(1) if not (place := out / "previous" / str(n)).exists())
    aside.mkdir(parents=True)
    for file in files:
        file.replace(aside / file.name)
    if what:
        warnings.warn(f"{out} held {what}; they are now in {aside}", JrcupWarning, stacklevel=5)


@contextlib.contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """A folder to write in. Its files then go to `out`, where edited ones of the same name are first set aside."""
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        digests = {file.name: _digest(file) for file in Path(scratch).iterdir()}
        in_the_way = [file for file in edited(out, map(out.joinpath, digests)) if _digest(file) != digests[file.name]]
        set_aside(out, in_the_way, "edited files of an earlier report")
        for name in digests:
            with writing(out / name) as temporary:
                temporary.write_bytes(Path(scratch, name).read_bytes())
    with writing(out / _WRITTEN) as temporary:
        temporary.write_text(json.dumps({"format_version": 1, "files": _written(out) | digests}), "utf-8")
