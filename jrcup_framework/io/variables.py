"""Named arrays from `.npz` and MATLAB files, told apart by content. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .files import check_size

_RESAVE = "in Octave, load it and run: save('-v7', 'capture.mat')"


class Variables(NamedTuple):
    values: dict[str, Any]
    """The wanted variables. A struct's wanted fields are named `struct.field`."""
    names: list[str]
    """Every variable in the file."""


def file_kind(path: Path) -> str | None:
    """ "npz", "mat" or "mat73"; None for anything else."""
    with path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise InputError("the file is empty; save it again")
    if head.startswith(b"PK"):
        return "npz"
    if head[512:516] == b"\x89HDF":
        return "mat73"
    if (head[126:128] in (b"IM", b"MI") and b"\0" in head[116:126]) or head.startswith(b"MATLAB 5"):
        return "mat"
    if head.startswith((b"# Created by Octave", b"# name: ", b"Octave-1-", b"\x1f\x8b")):
        raise InputError(f"this is one of Octave's own formats, not a MATLAB file; {_RESAVE}")
    if head.startswith(b"\x89HDF"):
        raise InputError(f"this is plain HDF5, as Octave's -hdf5 writes, not a MATLAB file; {_RESAVE}")
    return None


def read_variables(path: Path, wanted: Collection[str]) -> Variables:
    """Reads only what is `wanted`, so that whatever else a workspace holds does no harm."""
    kind = file_kind(path)
    if kind is None:
        raise InputError("this is neither an .npz nor a MATLAB file; save it with numpy.savez, or with save -v7")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return {"npz": _read_npz, "mat": _read_mat, "mat73": _read_mat73}[kind](path, wanted)
    except InputError:
        raise
    except Exception as error:  # The libraries report a damaged file in a dozen ways.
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
                if math.prod(shape) * dtype.itemsize > members[name].file_size or dtype.itemsize > 1024:
                    raise ValueError(f"{name} is shorter than its header says")
                file.seek(0)
                values[name] = formats.read_array(file, allow_pickle=False)
    return Variables(values, list(members))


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
            if node.attrs.get("MATLAB_class") in (b"char", b"cell", b"string", "char", "cell", "string"):
                raise InputError(f"{name} must hold numbers, not text or cells")
            check_size(name, node.shape[::-1])
            value = np.asarray(node[()]).T
            values[name] = value["real"] + 1j * value["imag"] if value.dtype.names else value
        return Variables(values, [name for name in file if not name.startswith("#")])
