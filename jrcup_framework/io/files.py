"""What every reader and writer needs: plain errors, decoding, size limits and atomic writes."""

import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import webencodings

from ..errors import InputError
from ..model.fields import MAX_VALUES, checked_array

PathLike: TypeAlias = str | os.PathLike[str]
MAX_TEXT_BYTES = 2**28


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
    """The text of a file in UTF-8, or in UTF-16 with its byte-order mark, with any line ends as `\\n`."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"the file is past the limit of {MAX_TEXT_BYTES // 2**20} MiB for text; split it")
    # Keys and numbers are ASCII, so a legacy code page can only affect comments and titles.
    text, _ = webencodings.decode(path.read_bytes(), "utf-8")
    if "\0" in text:
        raise InputError("this is not UTF-8 text, nor UTF-16 with a byte-order mark; save it as UTF-8 text")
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
