"""Gmsh's format 2.2, in text or binary.

Neither library reads it safely. Gmsh merges groups that share an entity number, as they do in files
from converters. meshio takes node numbers for places, and fails on data that a mesh does not need.
"""

import re
import struct

import numpy as np

from ..errors import InputError
from .content import Content, Numbering, unsupported

SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}  # dimension by type of element
_OTHER_TYPES = {3: "quadrilateral", 5: "hexahedron", 6: "prism", 7: "pyramid"}
_NODES_OF_OTHER_TYPES = {3: 4, 5: 8, 6: 6, 7: 5}


def read_version_2(raw: bytes) -> Content:
    _, _, is_binary, _, mark = raw[:200].split(maxsplit=4)
    order = "" if is_binary == b"0" else "<" if mark.startswith(b"\1") else ">"
    numbers, points = _nodes(raw, order)
    numbering = Numbering(numbers)
    content = Content(points[numbering.order])
    count, body = _section(raw, "Elements")
    values, records = _binary_elements(body, order) if order else _text_elements(body)
    if len(records) != count:
        raise ValueError(f"it announces {count} elements and holds {len(records)}")
    for kind in dict.fromkeys(records[:, 0].tolist()):
        if kind not in SIMPLICES:
            content.other_kinds.add(_OTHER_TYPES.get(kind, "second-order or higher"))
            continue
        dim, (_, tags, start, end) = SIMPLICES[kind], records[records[:, 0] == kind].T
        if (start + tags + dim + 1 != end).any():
            raise ValueError("an element has the wrong number of nodes")
        block = numbering.rows(values[(start + tags)[:, None] + np.arange(dim + 1)])
        content.elements[dim].append(block)
        groups = np.where(tags > 0, abs(values[start]), 0)  # the sign is an orientation
        for number in np.setdiff1d(groups, [0]).tolist():
            content.groups[dim, number].append(block[groups == number])
    return content


def _section(raw: bytes, name: str) -> tuple[int, bytes]:
    """The count on its first line, and the rest."""
    head = re.search(rb"\$%b\s+(\d+)[ \t]*\r?\n" % name.encode(), raw)
    if not head or (end := raw.find(f"$End{name}".encode(), head.end())) < 0:
        raise InputError(f"the file is truncated, or holds no {name.lower()}.")
    return int(head[1]), raw[head.end() : end]


def _nodes(raw: bytes, order: str) -> tuple[np.ndarray, np.ndarray]:
    is_parametric = b"$ParametricNodes" in raw
    count, body = _section(raw, "ParametricNodes" if is_parametric else "Nodes")
    if not order:
        table = np.loadtxt(body.splitlines(), usecols=range(4), ndmin=2)
        if len(table) != count:
            raise ValueError(f"it announces {count} nodes and holds {len(table)}")
        return table[:, 0].astype(np.int64), table[:, 1:]
    node = np.dtype([("number", f"{order}i4"), ("point", f"{order}f8", 3)])
    if is_parametric:  # each is followed by its entity, and by its parameters on a curve or face
        start, parts = 0, []
        for _ in range(count):
            parts.append(body[start : start + node.itemsize])
            (dim,) = struct.unpack_from(f"{order}i", body, start + node.itemsize)
            start += node.itemsize + 8 + 8 * (dim % 3)
        body = b"".join(parts)
    nodes = np.frombuffer(body, node, count)
    return nodes["number"].astype(np.int64), nodes["point"].astype(float)


def _text_elements(body: bytes) -> tuple[np.ndarray, np.ndarray]:
    """All numbers, and for each element its type, count of tags, first tag's place and end."""
    lengths = np.array([len(line.split()) for line in body.splitlines() if line.strip()])
    values, ends = np.array(body.split(), dtype=np.int64), np.cumsum(lengths)
    starts = ends - lengths
    return values, np.column_stack([values[starts + 1], values[starts + 2], starts + 3, ends])


def _binary_elements(body: bytes, order: str) -> tuple[np.ndarray, np.ndarray]:
    """As `_text_elements`. Each run of elements has a header with their type, count and tags."""
    values = np.frombuffer(body, f"{order}i4", len(body) // 4).astype(np.int64)
    records, place = [], 0
    while place < len(values):
        kind, count, tags = values[place : place + 3].tolist()
        if kind not in SIMPLICES and kind not in _NODES_OF_OTHER_TYPES:
            raise InputError(unsupported({"second-order or higher"}))
        width = 1 + tags + (_NODES_OF_OTHER_TYPES.get(kind) or SIMPLICES[kind] + 1)
        first, place = place + 3, place + 3 + count * width
        if tags < 0 or not first <= place <= len(values):
            raise ValueError("the elements are cut short")
        records += [(kind, tags, start + 1, start + width) for start in range(first, place, width)]
    return values, np.array(records)
