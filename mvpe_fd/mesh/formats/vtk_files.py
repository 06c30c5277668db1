"""Reading VTK's legacy and XML formats, with VTK's own library."""

import math
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...case.settings import MAX_CELLS
from ...data.limits import require_modest_size
from ...errors import InputError
from .content import MeshContent, damaged
from .safe_xml import refuse_entities

SUFFIXES = (".vtk", ".vtu", ".vti", ".vtr", ".vts")
_TYPES_BY_SHAPE = {
    "vertex": (1,), "line": (3, 21, 35, 68), "triangle": (5, 22, 34, 69), "polygon": (7,),
    "quad": (8, 9, 23, 28, 30, 70), "tetra": (10, 24, 71), "pyramid": (14, 27, 74),
    "wedge": (13, 26, 31, 32, 73), "hexahedron": (11, 12, 25, 29, 33, 72), "polyhedron": (42,),
}  # fmt: skip
_SHAPES = {kind: shape for shape, kinds in _TYPES_BY_SHAPE.items() for kind in kinds}
# Pixels, voxels and linear wedges number their corners otherwise than `cell_shapes` does.
_CORNER_ORDERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 3, 5, 4]}


def has_short_points(path: Path) -> bool:
    """Return whether a VTU file has under three coordinates a point, which only meshio accepts."""
    return bool(re.search(rb'<Points>\s*<[^>]*NumberOfComponents="[12]"', path.read_bytes()))


def check_counts(path: Path, check_size: Callable[[int, int], None]) -> None:
    """Refuse a file that announces too much. An image needs no room for its cells."""
    raw = path.read_bytes()
    extent = re.search(rb'WholeExtent="([-\d\s]+)"', raw)
    legacy = re.search(rb"\nDIMENSIONS((?:\s+\d+){3})", raw)
    if extent or legacy:
        ends = [int(word) for word in (extent or legacy)[1].split()]  # type: ignore[index]
        spans = [b - a for a, b in pairwise(ends)][::2] if extent else [end - 1 for end in ends]
        spans = [span for span in spans if span > 0] or [1]
        cells = math.prod(spans) * math.factorial(len(spans))
        if cells > MAX_CELLS:
            raise InputError(
                f"its grid makes {cells:,} cells, over the limit of {MAX_CELLS:,}. Resample it "
                "more coarsely, or mesh its parts."
            )
        check_size(len(spans), cells)
    counts = re.findall(rb'NumberOf(?:Points|Cells|Tuples)=\s*"\s*(\d{1,30})', raw)
    widths = re.findall(rb'NumberOfComponents=\s*"(\d{1,30})', raw)
    numbers = max(map(int, counts), default=0) * (raw.count(b"<DataArray") + sum(map(int, widths)))
    require_modest_size(path, 4 * numbers)


def read_vtk(path: Path) -> MeshContent:
    """Read the file in another process, because a damaged one can make VTK crash."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    script = f"import {__name__} as module; module._answer()"
    child = subprocess.run(
        [sys.executable, "-P", "-c", script, path], env=environment, capture_output=True
    )
    if child.returncode:
        raise damaged("VTK crashes on it")
    answer = pickle.loads(child.stdout)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _answer() -> None:
    """Send the content of the file on the command line, or the error, to `read_vtk`."""
    try:
        answer: MeshContent | Exception = _read(Path(sys.argv[1]))
    except ImportError as error:
        answer = InputError(f"this format needs the package vtk ({error}). Install it.")
    except Exception as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


def _read(path: Path) -> MeshContent:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    def numeric_arrays(data: Any) -> dict[str, np.ndarray]:
        arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        return {array.GetName() or "": vtk_to_numpy(array) for array in arrays}

    grid, content = _load_grid(_reader(path)), MeshContent()
    if not grid.GetNumberOfCells():
        return content
    content.add_points(vtk_to_numpy(grid.GetPoints().GetData()))
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
    types = np.array([grid.GetCellType(cell) for cell in range(grid.GetNumberOfCells())])
    # Consecutive cells of one type and size form a block, which keeps the order of the file.
    changes = 1 + np.flatnonzero((np.diff(types) != 0) | (np.diff(offsets, 2) != 0))
    for first, end in pairwise([0, *changes, len(types)]):
        kind, block = types[first], nodes[offsets[first] : offsets[end]].reshape(end - first, -1)
        if kind not in _SHAPES:
            raise InputError(f"it has cells of VTK's type {kind}, whose shape is unknown.")
        content.add_elements(_SHAPES[kind], block[:, _CORNER_ORDERS.get(kind, slice(None))])
    cell_data = numeric_arrays(grid.GetCellData())
    if path.suffix.lower() == ".vtk":  # groups are named as the file spells the array
        cell_data = {name.replace(" ", "%20"): values for name, values in cell_data.items()}
    content.add_data(cell_data, numeric_arrays(grid.GetFieldData()))
    return content


def _reader(path: Path) -> Any:
    """Return VTK's reader for the file, after refusing what VTK would misread."""
    from vtkmodules.vtkIOLegacy import vtkDataSetReader
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    with path.open("rb") as file:
        refuse_entities(file)
    raw = path.read_bytes()
    if re.search(rb'DATASET\s+POLYDATA|type="PolyData"', raw[:2000]):
        raise InputError(
            "it holds only a surface, as VTK's polygonal data. Fill it with cells, or if it is "
            "flat, save it as an unstructured grid."
        )
    if len(re.findall(rb"<Piece\s", raw)) > 1:
        raise InputError("it holds several pieces. Merge them, with ParaView's Clean to Grid.")
    if path.suffix.lower() != ".vtk":
        if b"</VTKFile>" not in raw:
            raise damaged("it lacks its last tag, </VTKFile>")
        return vtkXMLGenericDataObjectReader(file_name=str(path))
    # meshio writes names of types, such as vtktypeuint8, that VTK does not know.
    for bits, name in ((b"8", b"char"), (b"16", b"short"), (b"32", b"int")):
        raw = raw.replace(b" vtktypeint" + bits, b" " + name)
        raw = raw.replace(b" vtktypeuint" + bits, b" unsigned_" + name)
    reader: Any = vtkDataSetReader(read_all_scalars=True, read_from_input_string=True)
    reader.SetBinaryInputString(raw, len(raw))
    return reader


def _load_grid(reader: Any) -> Any:
    """Return the file as an unstructured grid. VTK only prints its errors, so they are captured."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    messages = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(messages)
    reader.Update()
    # A message has a line with its place in VTK's source, and then "vtkClass (address): text".
    if message := re.search(r"line \d+\n(?:vtk\w+ \(\w+\): )?(.*)", messages.GetOutput()):
        raise ValueError(message[1].strip(" .!"))
    grid = reader.GetOutputDataObject(0)
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    converter = vtkAppendFilter(output_points_precision=vtkAppendFilter.DOUBLE_PRECISION)
    converter.AddInputData(grid)
    converter.Update()
    return converter.GetOutput()
