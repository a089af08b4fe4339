"""Reads within one HDF5 file, and never follows a reference to another."""

from typing import Any

import h5py

from polyrate.readers.arrays.tree import Unread

DEEPEST = 32  # groups within groups; links can form a loop
ELSEWHERE = Unread("kept in another file. Open that one, or copy the data into this")


def member(group: h5py.Group, name: str) -> Any:
    """A group or dataset, or else Unread."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):  # its path may lead through an external link
        return Unread(f"a link to '{link.path}'. Use that name")
    return checked(group[name]) if isinstance(link, h5py.HardLink) else ELSEWHERE


def checked(node: Any) -> Any:
    if not isinstance(node, h5py.Dataset):
        return node
    if node.is_virtual or node.external:
        return ELSEWHERE
    settings = node.id.get_create_plist()
    for number in range(settings.get_nfilters()):
        code, _, _, name = settings.get_filter(number)
        if not h5py.h5z.filter_avail(code):
            filter_ = name.decode(errors="replace").split(";")[0] or f"filter {code}"
            return Unread(f"compressed with {filter_}. Save it with gzip (zlib), or uncompressed")
    return node
