"""Gmsh's format 2.2, in text or binary, and its format 1.

Neither library reads it safely. Gmsh merges groups that share an entity number, as they do in files
from converters. meshio takes node numbers for places, and fails on data that a mesh does not need.
"""

import re
import struct

import numpy as np

from ...errors import InputError
from .content import MeshContent

# The shape and the number of nodes, by type of element.
TYPES = {
    15: ("vertex", 1),
    **{kind: ("line", nodes) for kind, nodes in {1: 2, 8: 3, 26: 4}.items()},
    **{kind: ("triangle", nodes) for kind, nodes in {2: 3, 9: 6, 20: 9, 21: 10}.items()},
    **{kind: ("quad", nodes) for kind, nodes in {3: 4, 16: 8, 10: 9, 36: 16}.items()},
    **{kind: ("tetra", nodes) for kind, nodes in {4: 4, 11: 10, 29: 20}.items()},
    **{kind: ("pyramid", nodes) for kind, nodes in {7: 5, 19: 13, 14: 14}.items()},
    **{kind: ("wedge", nodes) for kind, nodes in {6: 6, 18: 15, 13: 18, 90: 40}.items()},
    **{kind: ("hexahedron", nodes) for kind, nodes in {5: 8, 17: 20, 12: 27, 92: 64}.items()},
}


def element_type(kind: int) -> tuple[str, int]:
    if kind not in TYPES:
        raise InputError(f"it has elements of Gmsh's type {kind}. Save it at order 1 or 2.")
    return TYPES[kind]


def read_version_1(raw: bytes) -> MeshContent:
    """It is format 2.2 with other headings, and always three tags: group, entity and size."""
    for old, new in ((b"NOD", b"Nodes"), (b"ELM", b"Elements")):
        raw = raw.replace(b"$" + old, b"$" + new).replace(b"$END" + old, b"$End" + new)
    count, body = _section(raw, "Elements")
    values, records = _text_elements(body)
    records[:, 1], records[:, 2] = 3, records[:, 2] - 1
    return _content(*_nodes(raw, ""), count, values, records)


def read_version_2(raw: bytes) -> MeshContent:
    _, _, is_binary, _, mark = raw[:200].split(maxsplit=4)
    order = "" if is_binary == b"0" else "<" if mark.startswith(b"\1") else ">"
    count, body = _section(raw, "Elements")
    values, records = _binary_elements(body, order) if order else _text_elements(body)
    return _content(*_nodes(raw, order), count, values, records)


def _content(
    numbers: np.ndarray, points: np.ndarray, count: int, values: np.ndarray, records: np.ndarray
) -> MeshContent:
    if len(records) != count:
        raise ValueError(f"it announces {count} elements and holds {len(records)}")
    content = MeshContent()
    rows = content.add_nodes(numbers, points)
    for kind in dict.fromkeys(records[:, 0].tolist()):
        (shape, size), (_, tags, start, end) = element_type(kind), records[records[:, 0] == kind].T
        if (start + tags + size != end).any():
            raise ValueError("an element has the wrong number of nodes")
        ids = content.add_elements(shape, rows(values[(start + tags)[:, None] + np.arange(size)]))
        groups = np.where(tags > 0, abs(values[start]), 0)  # the sign is an orientation
        content.add_tags(ids[groups > 0], groups[groups > 0])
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
        width = 1 + tags + element_type(kind)[1]
        first, place = place + 3, place + 3 + count * width
        if tags < 0 or not first <= place <= len(values):
            raise ValueError("the elements are cut short")
        records += [(kind, tags, start + 1, start + width) for start in range(first, place, width)]
    return values, np.array(records)
