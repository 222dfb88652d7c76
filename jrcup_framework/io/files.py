"""What every reader and writer needs: plain errors, decoding, size limits and atomic writes."""

import codecs
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError
from ..model.fields import MAX_VALUES, checked_array

PathLike: TypeAlias = str | os.PathLike[str]
MAX_TEXT_BYTES = 2**28

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def local_path(path: PathLike) -> Path:
    """Absolute, with `~` expanded. Libraries take a relative name with a colon for a URI."""
    return Path(os.path.expanduser(path)).absolute()


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Puts the file's name before any error about it."""
    try:
        if local_path(path).is_dir():
            raise InputError("this is a folder; name a file in it")
        yield local_path(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, or in UTF-16 or UTF-32, with any line ends as `\\n`."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"the file is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text; split it")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:64].count(0) > len(raw[:64]) / 3:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    # Keys and numbers are ASCII, so a legacy code page can only affect comments and titles.
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file; save it as UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def check_size(name: str, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"{name} has shape {tuple(shape)}, past the limit of {MAX_VALUES:,} values; split the data")


def check_version(value: Any, newest: int) -> None:
    version = float(checked_array(value, "format_version", ()))
    if version % 1 or version < 1:
        raise InputError(f"format_version must be a whole number from 1, not {version:g}")
    if version > newest:
        raise InputError(
            f"format_version is {version:g}, but this release reads up to {newest}; upgrade jrcup-framework"
        )


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that replaces `path` once whole, so that no reader sees half a file."""
    target = local_path(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}; choose another place") from None
