"""Gmsh's format 2.2, in text or binary, and its format 1.

Neither library reads it safely. Gmsh merges groups that share an entity number, as they do in files
from converters. meshio takes node numbers for indices, and fails on data that no mesh needs.
"""

import re
import struct

import numpy as np

from ...errors import InputError
from .content import MeshContent

# The shape and the number of nodes, by type of element.
TYPES = {
    15: ("vertex", 1), 1: ("line", 2), 8: ("line", 3), 26: ("line", 4),
    2: ("triangle", 3), 9: ("triangle", 6), 20: ("triangle", 9), 21: ("triangle", 10),
    3: ("quad", 4), 16: ("quad", 8), 10: ("quad", 9), 36: ("quad", 16),
    4: ("tetra", 4), 11: ("tetra", 10), 29: ("tetra", 20),
    7: ("pyramid", 5), 19: ("pyramid", 13), 14: ("pyramid", 14),
    6: ("wedge", 6), 18: ("wedge", 15), 13: ("wedge", 18), 90: ("wedge", 40),
    5: ("hexahedron", 8), 17: ("hexahedron", 20), 12: ("hexahedron", 27), 92: ("hexahedron", 64),
}  # fmt: skip


def element_type(kind: int) -> tuple[str, int]:
    if kind not in TYPES:
        raise InputError(f"it has elements of Gmsh's type {kind}. Save it at order 1 or 2.")
    return TYPES[kind]


def read_version_1(raw: bytes) -> MeshContent:
    """Read format 1, which is 2.2 with other headings and three tags: group, entity and size."""
    for old, new in ((b"NOD", b"Nodes"), (b"ELM", b"Elements")):
        raw = raw.replace(b"$" + old, b"$" + new).replace(b"$END" + old, b"$End" + new)
    count, body = _section(raw, "Elements")
    values, records = _text_elements(body)
    records[:, 1], records[:, 2] = 3, records[:, 2] - 1
    return _content(*_nodes(raw, ""), count, values, records)


def read_version_2(raw: bytes) -> MeshContent:
    _, _, is_binary, _, mark = raw[:200].split(maxsplit=4)
    # The byte order as NumPy writes it, or "" for text.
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
        shape, size = element_type(kind)
        _, tags, start, end = records[records[:, 0] == kind].T
        if (start + tags + size != end).any():
            raise ValueError("an element has the wrong number of nodes")
        ids = content.add_elements(shape, rows(values[(start + tags)[:, None] + np.arange(size)]))
        groups = np.where(tags > 0, abs(values[start]), 0)  # the sign is an orientation
        content.add_tags(ids[groups > 0], groups[groups > 0])
    return content


def _section(raw: bytes, name: str) -> tuple[int, bytes]:
    """Return the count on the first line of a section, and the rest of the section."""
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
    """Return all numbers, and for each element (type, tag count, index of first tag, end index)."""
    lengths = np.array([len(line.split()) for line in body.splitlines() if line.strip()])
    values, ends = np.array(body.split(), dtype=np.int64), np.cumsum(lengths)
    starts = ends - lengths
    return values, np.column_stack([values[starts + 1], values[starts + 2], starts + 3, ends])


def _binary_elements(body: bytes, order: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the same as `_text_elements`. Each block starts with its type, size and tag count."""
    values = np.frombuffer(body, f"{order}i4", len(body) // 4).astype(np.int64)
    records, position = [], 0
    while position < len(values):
        kind, count, tags = values[position : position + 3].tolist()
        width = 1 + tags + element_type(kind)[1]
        first, position = position + 3, position + 3 + count * width
        if tags < 0 or not first <= position <= len(values):
            raise ValueError("the elements are cut short")
        records += [
            (kind, tags, start + 1, start + width) for start in range(first, position, width)
        ]
    return values, np.array(records)
