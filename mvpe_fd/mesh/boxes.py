"""The built-in intervals, rectangles and boxes."""

import itertools

import numpy as np

from ..case.sections import Box
from .geometry import Geometry, Group
from .refining import as_coarser

SIDES = ("left", "right", "bottom", "top", "back", "front")


def box_geometry(box: Box) -> Geometry:
    """Mesh a box, with each brick cut along its rising diagonal. Vertices count along x first."""
    counts = np.array(box.cells) << (box.refine or 0)
    size = np.ones(len(counts)) if box.size is None else box.size
    grading = np.ones(len(counts)) if box.grading is None else box.grading
    lines = list(map(_grid_line, size, box.cells, counts, grading))
    geometry = _grid_geometry(lines)
    if box.refine or all(n % 2 == 0 and g == 1 for n, g in zip(counts, grading, strict=True)):
        coarser = _grid_geometry([line[::2] for line in lines])
        # Cut along "02 13", the eight children of a path through a brick are such paths again.
        geometry.coarser = as_coarser(coarser, np.ones(len(coarser.cells), dtype=int))
    return geometry


def _grid_geometry(lines: list[np.ndarray]) -> Geometry:
    """Mesh the grid that has these coordinates along each axis."""
    counts = np.array([len(line) - 1 for line in lines])
    grid = np.meshgrid(*lines, indexing="ij")
    points = np.column_stack([coordinate.ravel(order="F") for coordinate in grid])
    strides = np.cumprod([1, *counts[:-1] + 1])
    origins = np.sort(strides @ np.indices(tuple(counts)).reshape(len(counts), -1))
    # Each simplex is a path from a brick's origin to its far corner, one axis after another.
    paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    geometry = Geometry(points, (origins[:, None, None] + paths).reshape(-1, len(counts) + 1))
    for number, side in enumerate(SIDES[: 2 * len(counts)]):
        axis, is_far = divmod(number, 2)
        on_side = (points[geometry.facets, axis] == lines[axis][-1 if is_far else 0]).all(axis=1)
        geometry.facet_groups.append(Group(number + 1, side, np.flatnonzero(on_side)))
    return geometry


def _grid_line(length: float, cells: int, refined: int, grading: float) -> np.ndarray:
    """Return the coordinates along one axis. Refining divides each graded cell evenly."""
    if grading == 1:
        return np.linspace(0, length, refined + 1)
    ends = np.cumsum([0, *np.geomspace(1, grading, cells)])
    return np.interp(np.linspace(0, cells, refined + 1), range(cells + 1), ends / ends[-1] * length)
