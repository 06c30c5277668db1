"""Netgen's two formats: its own .vol, and the neutral one."""

import gzip
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from .content import MeshContent, damaged, joined

HEADER = re.compile(rb"\s*\d+[ \t]*\r?\n[ \t]*([-+.\deE]+[ \t]+){1,2}[-+.\deE]+[ \t]*\r?\n")
# The shape of an element, by its dimension and the number of nodes.
_SHAPES = {
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge", 12: "wedge", 15: "wedge",
        8: "hexahedron", 20: "hexahedron"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"},
    1: {2: "line"},
}  # fmt: skip
# Netgen's cells are mirror images of ours.
_MIRRORED = {
    "tetra": [0, 2, 1, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}


def read_vol(path: Path) -> MeshContent:
    """Read a .vol file. It is a list of sections, each a keyword, a count and that many lines."""
    raw = gzip.decompress(path.read_bytes()) if path.suffix.lower() == ".gz" else path.read_bytes()
    sections = _sections(raw.decode(errors="replace"))
    dimension = int(sections.get("dimension", ["3"])[0])
    content, points = MeshContent(), np.loadtxt(_counted(sections, "points"), ndmin=2)
    rows = content.add_nodes(1 + np.arange(len(points)), points)
    ids, tags = [], []
    for (shape, _), run in itertools.groupby(_elements(sections, dimension), lambda e: e[:2]):
        *_, numbers, nodes = zip(*run, strict=True)
        table = rows(np.array(nodes, dtype=np.int64))
        corners = _MIRRORED.get(shape, [])
        table[:, : len(corners)] = table[:, corners]
        ids.append(content.add_elements(shape, table))
        tags.append(np.array(numbers, dtype=np.int64))
    content.add_tags(joined(ids), joined(tags))
    for section, own_dimension in (("materials", dimension), ("bcnames", dimension - 1)):
        for number, *name in (line.split(maxsplit=1) for line in _counted(sections, section)):
            content.names[own_dimension, int(number)] = "".join(name)
    if _counted(sections, "identifications"):
        content.remarks.append("mesh.file: its identified (periodic) sides are not tied.")
    return content


def _sections(text: str) -> dict[str, list[str]]:
    """Return the lines under each keyword. Those of a newer Netgen do no harm."""
    sections: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in map(str.strip, text.splitlines()):
        if line == "endmesh":  # the geometry follows
            return sections
        if re.fullmatch(r"[a-z]\w*", line):
            lines = sections[line] = []
        elif line and line[0] in "0123456789+-.":
            lines.append(line)
    raise damaged("it lacks its last word, endmesh")


def _counted(sections: dict[str, list[str]], keyword: str) -> list[str]:
    """Return a section's lines, after checking them against the count in its first line."""
    count, *lines = sections.get(keyword, ["0"])
    if keyword == "edgesegmentsgi2" and len(lines) == 2 * int(count):
        lines = lines[::2]  # some releases break each line in two
    if len(lines) != int(count):
        raise damaged(f"{keyword} announces {count} lines and holds {len(lines)}")
    return lines


def _elements(
    sections: dict[str, list[str]], body_dimension: int
) -> Iterator[tuple[str, int, int, list[str]]]:
    """Yield the shape, the number of nodes, the group and the nodes of each cell and facet."""
    dimensions = {"volumeelements": 3, "surfaceelements": 2, "edgesegments": 1}
    for keyword, kind in itertools.product(sections, dimensions):
        dimension = dimensions[kind]
        if not keyword.startswith(kind) or dimension < body_dimension - 1:
            continue
        for words in map(str.split, _counted(sections, keyword)):
            if dimension == 3:
                group, nodes = int(words[0]), words[2 : 2 + int(words[1])]
            elif dimension == 2:
                group, nodes = int(words[1]), words[5 : 5 + int(words[4])]
            elif keyword == "edgesegmentsgi3":  # its edges count from 0
                group, nodes = int(words[6]) + 1, words[:2]
            else:
                group, nodes = int(words[0]), words[2:4]
            if len(nodes) not in _SHAPES[dimension]:
                raise InputError(f"an element has {len(nodes)} nodes, so its shape is unknown.")
            yield _SHAPES[dimension][len(nodes)], len(nodes), group, nodes


def read_neutral(path: Path) -> MeshContent:
    """Read the neutral format: nodes, then cells and faces, each after its count."""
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
