"""Netgen's neutral format: nodes, then cells and faces with their groups, each after its count."""

import re
from pathlib import Path

import numpy as np

from .content import MeshContent, damaged

HEADER = re.compile(rb"\s*\d+[ \t]*\r?\n[ \t]*([-+.\deE]+[ \t]+){1,2}[-+.\deE]+[ \t]*\r?\n")
# The shape of an element, by its dimension and the number of nodes.
_SHAPES = {
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"},
    2: {3: "triangle", 6: "triangle", 4: "quad"},
    1: {2: "line"},
}


def read_neutral(path: Path) -> MeshContent:
    lines = [line for line in path.read_bytes().splitlines() if line.strip()]
    sections: list[list[bytes]] = []
    while lines and len(sections) < 3:
        count = int(lines[0])
        if len(lines) <= count:
            raise damaged(f"it announces {count} lines and holds {len(lines) - 1}")
        sections.append(lines[1 : count + 1])
        lines = lines[count + 1 :]
    content, points = MeshContent(), np.loadtxt(sections[0], ndmin=2)
    rows = content.add_nodes(1 + np.arange(len(points)), points)
    for dimension, section in zip(range(points.shape[1], 0, -1), sections[1:], strict=False):
        widths = [len(line.split()) for line in section]
        for width in dict.fromkeys(widths):
            alike = [line for line, own in zip(section, widths, strict=True) if own == width]
            table = np.loadtxt(alike, dtype=np.int64, ndmin=2)
            if width - 1 not in _SHAPES[dimension]:
                raise damaged(f"an element has {width - 1} nodes")
            ids = content.add_elements(_SHAPES[dimension][width - 1], rows(table[:, 1:]))
            content.add_tags(ids, table[:, 0])
    return content
