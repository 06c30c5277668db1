"""Writing one VTU file from all ranks, with points and cells in the order of the mesh.

meshio would need the whole fields on one rank, and Firedrake's writer makes a file for each.
"""

import base64
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from ..mesh.geometry import Geometry
from ..parallel import Rows, from_all
from .folder import write_together

_CELL_TYPES = {1: 3, 2: 5, 3: 10}  # VTK's line, triangle and tetrahedron
_TYPE_NAMES = {"f": "Float64", "i": "Int64"}


class Grid:
    """A writer of fields on one mesh. Each rank encodes a slab of consecutive rows of an array."""

    def __init__(self, geometry: Geometry, comm: Any = None, is_packed: bool = False) -> None:
        self._geometry, self._comm, self._is_packed = geometry, comm, is_packed
        self._rank: int = 0 if comm is None else comm.rank
        self._ranks: int = 1 if comm is None else comm.size
        points, count, corners = geometry.points, len(geometry.cells), geometry.dimension + 1
        cells = _right_handed(points, geometry.cells[self._slab(count)]).astype(np.int64)
        ends = corners * (self._slab(count).start + 1 + np.arange(len(cells), dtype=np.int64))
        packing = ' compressor="vtkZLibDataCompressor"' if is_packed else ""
        self._mesh = [
            self._text(
                '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
                f'byte_order="LittleEndian" header_type="UInt64"{packing}>\n<UnstructuredGrid>\n'
                f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n<Points>\n'
            ),
            *self._array("Points", _in_3d(points[self._slab(len(points))])),
            self._text("</Points>\n<Cells>\n"),
            *self._array("connectivity", cells.ravel()),
            *self._array("offsets", ends),
            *self._array("types", np.full_like(ends, _CELL_TYPES[geometry.dimension])),
            self._text("</Cells>\n"),
        ]

    def write(
        self, path: Path, at_vertices: Mapping[str, Rows], in_cells: Mapping[str, Rows]
    ) -> None:
        parts = [
            *self._mesh,
            *self._section("PointData", at_vertices, len(self._geometry.points)),
            *self._section("CellData", in_cells, len(self._geometry.cells)),
            self._text("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"),
        ]
        write_together(self._comm, path, parts)

    def _slab(self, count: int) -> slice:
        length = math.ceil(count / self._ranks)
        return slice(self._rank * length, (self._rank + 1) * length)

    def _text(self, text: str) -> bytes:
        return text.encode() if self._rank == 0 else b""

    def _section(self, tag: str, arrays: Mapping[str, Rows], count: int) -> list[bytes]:
        slab, parts = self._slab(count), [self._text(f"<{tag}>\n")]
        for name, rows in arrays.items():
            parts += self._array(name, _in_3d(rows.slab(self._comm, slab.stop - slab.start)))
        return [*parts, self._text(f"</{tag}>\n")]

    def _array(self, name: str, slab: np.ndarray) -> list[bytes]:
        """Encode a DataArray. If it is compressed, each rank's slab is one of VTK's blocks."""
        data = zlib.compress(slab.tobytes()) if self._is_packed else slab.tobytes()
        blocks = [pair for pair in from_all(self._comm, (slab.nbytes, len(data))) if pair[0]]
        sizes, packed_sizes = zip(*blocks, strict=True)
        if self._is_packed:
            header = self._header(len(blocks), sizes[0], sizes[-1], *packed_sizes)
            encoded = [base64.b64encode(header), self._base64(data if slab.size else b"")]
        else:
            encoded = [self._base64(self._header(sum(sizes)) + data)]
        components = f' NumberOfComponents="{slab.shape[1]}"' if slab.ndim > 1 else ""
        kind = f'type="{_TYPE_NAMES[slab.dtype.kind]}" format="binary"'
        opening = f"<DataArray Name={quoteattr(name)}{components} {kind}>\n"
        return [self._text(opening), *encoded, self._text("\n</DataArray>\n")]

    def _header(self, *numbers: int) -> bytes:
        return np.array(numbers, "<u8").tobytes() if self._rank == 0 else b""

    def _base64(self, data: bytes) -> bytes:
        """Encode this rank's share of all ranks' data: the triples of bytes that begin in it."""
        lengths, heads = zip(*from_all(self._comm, (len(data), data[:2])), strict=True)
        own = data[-sum(lengths[: self._rank]) % 3 :]
        return base64.b64encode(own + b"".join(heads[self._rank + 1 :])[: -len(own) % 3])


def _right_handed(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give every cell a positive orientation, since ParaView integrates with signed volumes."""
    cells, corners = cells.copy(), points[cells]
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    return cells


def _in_3d(values: np.ndarray) -> np.ndarray:
    """Pad vectors to 3 components and tensors to 9. ParaView mislabels those with 6."""
    if values.ndim == 1:
        return values
    padded = np.zeros((len(values), *[3] * (values.ndim - 1)))
    padded[tuple(map(slice, values.shape))] = values
    return padded.reshape(len(values), 3 ** (values.ndim - 1))
