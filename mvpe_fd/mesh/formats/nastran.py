"""Nastran's bulk data. meshio reads it, but passes over some cards without a word."""

import re
from pathlib import Path

from ...errors import InputError
from .cell_shapes import SHAPES
from .content import MeshContent
from .meshio_files import read_with_meshio

_CELL = r"C(TETRA|PYRA|PENTA|HEXA|TRIA|TRAX|QUAD|SHEAR|PLSTN|PLSTS)"


def read_nastran(path: Path) -> MeshContent:
    text = path.read_text("utf-8", "replace").upper().rpartition("BEGIN BULK")[2]
    lines = [line.strip() for line in text.partition("ENDDATA")[0].splitlines()]
    for line in lines:
        if line.startswith("INCLUDE"):
            raise InputError(f"{line[:80]!r} is not followed. Paste that file in its place.")
        if line.startswith(("GRID", "GRDSET")) and _third_field(line) not in ("", "0"):
            raise InputError(
                f"{line[:80]!r} has a coordinate system of its own, which is not read. Export the "
                "nodes in the basic system."
            )
    content = read_with_meshio(path)
    cards = [re.split(r"[\s,]", line)[0] for line in lines if re.match(_CELL, line)]
    read = sum(len(b.nodes) for b in content.blocks if SHAPES[b.shape].dimension > 1)
    if read < len(cards):
        raise InputError(
            f"only {read} of its {len(cards)} cells ({', '.join(sorted(set(cards)))}) can be read. "
            "Export it in capitals and in the small-field format, or as Abaqus' .inp."
        )
    if any(re.search("AX|QUADX", card) for card in cards):
        content.idealisation = "axisymmetric"
    elif any(line.startswith("PSHELL") for line in lines):
        content.idealisation = "shells"
    return content


def _third_field(line: str) -> str:
    """Return a card's third field, which for a node is its coordinate system."""
    if "," in line:
        return [*line.split(","), ""][2].strip()
    line = line.expandtabs(8)
    return (line[24:40] if "*" in line[:8] else line[16:24]).strip()
