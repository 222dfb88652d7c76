"""Named arrays from `.npz`, MATLAB and HDF5 files, told apart by content. Nothing is ever unpickled."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .files import check_size
from .iq import from_records

_RESAVE = "in Octave, load it and run: save('-v7', 'capture.mat')"
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Variables(NamedTuple):
    values: dict[str, Any]
    """The wanted variables. A struct's wanted fields are named `struct.field`."""
    names: list[str]
    """Every variable in the file."""


def file_kind(path: Path) -> str | None:
    """ "npz", "mat", "mat73" or "hdf5"; None for anything else."""
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise InputError("the file is empty; save it again")
    if head.startswith(b"PK"):
        return "npz"
    if head.startswith(_HDF5):
        return "hdf5"
    if head[512:] == _HDF5:
        return "mat73" if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI") else "hdf5"
    if (head[126:128] in (b"IM", b"MI") and b"\0" in head[116:126]) or head.startswith(b"MATLAB 5"):
        return "mat"
    if head.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-", b"\x1f\x8b")):
        raise InputError(f"this is one of Octave's own formats, not a MATLAB file; {_RESAVE}")
    return "hdf5" if _has_long_user_block(path) else None


def _has_long_user_block(path: Path) -> bool:
    """HDF5 may start after a header of the user's own, whose length is a power of two."""
    with path.open("rb") as file:
        for power in range(10, path.stat().st_size.bit_length()):
            file.seek(2**power)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def read_variables(path: Path, wanted: Collection[str]) -> Variables:
    """Reads only what is `wanted`, so that whatever else a workspace holds does no harm."""
    kind = file_kind(path)
    if kind is None:
        raise InputError(
            "this is neither an .npz nor a MATLAB or HDF5 file; save it with numpy.savez, h5py, or save -v7"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            read = {"npz": _read_npz, "mat": _read_mat, "mat73": _read_mat73, "hdf5": _read_hdf5}[kind]
            return read(path, wanted)
    except InputError:
        raise
    except Exception as error:  # The libraries report a damaged file in a dozen ways.
        if isinstance(error, BlockingIOError) or re.search("unable to lock|already open", str(error), re.IGNORECASE):
            raise InputError("another program still has the file open for writing; let it close the file") from None
        raise InputError(f"the file is truncated or damaged ({error}); copy or save it again") from None


def _read_npz(path: Path, wanted: Collection[str]) -> Variables:
    formats, values = np.lib.format, {}
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        for name in members.keys() & wanted:
            with archive.open(members[name]) as file:
                first = formats.read_magic(file) == (1, 0)
                shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(file)
                if dtype.hasobject:
                    raise InputError(
                        f"{name} holds Python objects, which are never unpickled; save numbers, or leave it out"
                    )
                check_size(name, shape)
                if math.prod(shape) * dtype.itemsize > members[name].file_size or (
                    dtype.itemsize > 1024 and dtype.kind not in "SU"
                ):
                    raise ValueError(f"{name} is shorter than its header says")
                file.seek(0)
                values[name] = from_records(formats.read_array(file, allow_pickle=False), name)
    return Variables(values, list(members))


def _read_hdf5(path: Path, wanted: Collection[str]) -> Variables:
    from . import hdf5  # On first use, as it imports h5py.

    return Variables(*hdf5.read(path, wanted))


def _read_mat(path: Path, wanted: Collection[str]) -> Variables:
    import scipy.io
    import scipy.sparse

    tops = {name.partition(".")[0] for name in wanted}
    loaded, names = {}, []
    for part in _each_variable(path):
        try:
            ((name, shape, _),) = scipy.io.whosmat(part)
        except TypeError:  # As it does for MATLAB's strings, tables, dates and other objects.
            continue
        names.append(name)
        if name in tops:
            check_size(name, shape)
            loaded[name] = scipy.io.loadmat(part)[name]
    values: dict[str, Any] = {}
    for name in tops & loaded.keys():
        value = loaded[name]
        if value.dtype.names and name in wanted:
            raise InputError(f"{name} is a struct; save it as a plain array of numbers")
        if value.dtype.names and value.size == 1:
            values |= {f"{name}.{field}": value.flat[0][field] for field in value.dtype.names}
        else:
            values[name] = value
    values = {name: value for name, value in values.items() if name in wanted}
    for name, value in values.items():
        check_size(name, value.shape)
        if scipy.sparse.issparse(value):
            values[name] = value.toarray()
    return Variables(values, [name for name in names if name not in ("None", "__function_workspace__")])


def _each_variable(path: Path) -> Iterator[io.BytesIO]:
    """As a file of its own. A file that is cut short raises, as it could else lose an optional variable in silence."""
    with path.open("rb") as file:
        header, size = file.read(128), path.stat().st_size
        while tag := file.read(8):
            length = int.from_bytes(tag[4:], "little" if header[126:] == b"IM" else "big")
            if len(tag) < 8 or file.tell() + length > size:
                raise ValueError("it ends inside a variable")
            yield io.BytesIO(header + tag + file.read(length))


def _read_mat73(path: Path, wanted: Collection[str]) -> Variables:
    import h5py

    values = {}
    with h5py.File(path, "r") as file:
        for name in wanted:
            node = file
            for part in name.split("."):
                link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
                node = node[part] if isinstance(link, h5py.HardLink) else None
            if node is None or node.attrs.get("MATLAB_empty", 0):
                continue
            if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
                raise InputError(f"{name} must be a plain array and no struct; if it is sparse, save full({name})")
            is_text = name.endswith("_json") and node.attrs.get("MATLAB_class") in (b"char", "char")
            if not is_text and node.attrs.get("MATLAB_class") in (
                b"char",
                b"cell",
                b"string",
                "char",
                "cell",
                "string",
            ):
                raise InputError(f"{name} must hold numbers, not text or cells")
            check_size(name, node.shape[::-1])
            value = np.asarray(node[()]).T
            values[name] = (
                np.array(value.astype("<u2").tobytes().decode("utf-16-le")) if is_text else from_records(value, name)
            )
        return Variables(values, [name for name in file if not name.startswith("#")])
