"""Named arrays from a plain HDF5 file, as h5py writes it: datasets and attributes, with axes in C order."""

import posixpath
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..model.fields import Array
from .files import check_size
from .iq import from_records

_MOST_LINKS = 16
"""HDF5's own limit on a chain of soft links."""


def read(path: Path, wanted: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The wanted values, and every name: from the group that holds `y`, the groups above it, and `y`'s attributes."""
    with h5py.File(path, "r") as file:
        groups = _groups(file)
        home = _home(groups)
        owners = [group for group in groups if f"{home.name}/".startswith(group.name.rstrip("/") + "/")]
        if "y" in _members(home) and isinstance(samples := _member(home, "y", "y"), h5py.Dataset):
            owners.append(samples)
        names = list(dict.fromkeys(name for owner in owners for name in _names(owner)))
        # An optional key in a group of its own would else be lost in silence. A version there is someone else's.
        absent = set(wanted) - {*names, "format_version"}
        for group in groups:
            if strays := sorted(absent.intersection(_names(group))):
                raise InputError(f"{strays[0]} is in the group {group.name}; save it beside y, in {home.name}")
        return {name: _value(owners, name) for name in wanted if name in names}, names


def _groups(file: h5py.File) -> list[h5py.Group]:
    """The root and all below it. `visititems` follows no soft or external link."""
    groups = [file["/"]]
    file.visititems(lambda _, node: groups.append(node) if isinstance(node, h5py.Group) else None)
    return groups


def _members(owner: h5py.HLObject) -> list[str]:
    return [name for name in owner if isinstance(name, str)] if isinstance(owner, h5py.Group) else []


def _names(owner: h5py.HLObject) -> list[str]:
    return [*_members(owner), *(name for name in owner.attrs if isinstance(name, str))]


def _home(groups: list[h5py.Group]) -> h5py.Group:
    """The root if it holds `y`, and else the one group that does."""
    root = groups[0]
    if any("OCTAVE_NEW_FORMAT" in group.attrs for group in groups):
        raise InputError("this is Octave's own -hdf5 format; in Octave, load it and run: save('-v7', 'capture.mat')")
    homes = [group for group in groups if "y" in _members(group)]
    if len(homes) > 1 and homes[0] is not root:
        raise InputError(f"y is in both {homes[0].name} and {homes[1].name}; save each capture as a file of its own")
    if homes:
        return homes[0]
    for name in _members(root):
        if isinstance(root.get(name, getlink=True), h5py.ExternalLink):
            raise InputError(f"y is missing, and {name} is a link to another file; copy the data into this one")
    # Without y, the caller's message should list the variables that the user saved, and not just their group.
    return groups[1] if len(groups) == 2 and len(root) == 1 else root


def _member(group: h5py.Group, name: str, key: str) -> h5py.HLObject:
    """Follows soft links step by step, as HDF5 itself would open any other file that one leads through."""
    node, steps, followed = group, [name], 0
    while steps:
        step = steps.pop(0)
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{key} is a link to another file; copy the data into this one")
        if link is None or followed > _MOST_LINKS:
            raise InputError(f"{key} is a link that leads nowhere; save the data under that name")
        if isinstance(link, h5py.SoftLink):
            target = posixpath.join(node.name, link.path)
            steps = [part for part in target.split("/") if part not in ("", ".")] + steps
            node, followed = group.file, followed + 1
        else:
            node = node[step]
    return node


def _value(owners: list[h5py.HLObject], name: str) -> Array:
    saved = [_dataset(_member(owner, name, name), name) for owner in owners if name in _members(owner)]
    saved += [owner.attrs[name] for owner in owners if name in owner.attrs]
    first, *others = (_numbers(value, name) for value in saved)
    if not all(np.array_equal(first.squeeze(), other.squeeze(), equal_nan=True) for other in others):
        raise InputError(f"{name} is saved twice, with different values; keep one")
    return first


def _dataset(node: h5py.HLObject, name: str) -> Any:
    if not isinstance(node, h5py.Dataset):
        raise InputError(
            f"{name} is a group; save it as one dataset of numbers, complex or with I and Q as a last axis"
        )
    if node.external or node.is_virtual:
        raise InputError(f"{name} keeps its values in another file or dataset; copy the data into a plain dataset")
    if node.shape is None:
        return np.empty(0)
    # One entry of a dataset may itself be an array, a record or a text of any length.
    entry = -(-node.dtype.base.itemsize // 32)
    check_size(name, node.shape + node.dtype.shape + (entry,) * (entry > 1))
    try:
        value = node[()]
    except OSError as error:
        raise InputError(
            f"{name} is damaged, or compressed in a way that h5py lacks ({error}); save it again, plain or with gzip"
        ) from None
    # A copy of a MATLAB v7.3 file that has lost its header still has MATLAB's order of axes.
    return np.transpose(value) if "MATLAB_class" in node.attrs else value


def _numbers(value: Any, name: str) -> Array:
    if isinstance(value, h5py.Empty):
        return np.empty(0)
    if name.endswith("_json") and isinstance(value, str | bytes):
        return np.frombuffer(value.encode() if isinstance(value, str) else value, np.uint8)
    array = from_records(np.asarray(value), name)
    if array.dtype.kind not in "fiubc":
        raise InputError(f"{name} must hold numbers, not text, references or rows of unequal length")
    return array
