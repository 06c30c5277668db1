"""What a mesh file holds. Each reader fills a `MeshContent`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, shortened
from ..geometry import search_tree
from .cell_shapes import FACE_SHAPES, SHAPES

_MOST_GROUPS = 1000  # an array with more values is taken to number the cells
_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities", "cell_ids")


class Block(NamedTuple):
    """Elements of one shape. Each row of `nodes` holds indices of points, with the corners first.

    The elements' ids count from `first`. Markers are faces that only tell where a side is.
    """

    shape: str
    nodes: np.ndarray
    first: int
    is_marker: bool

    @property
    def ids(self) -> np.ndarray:
        return self.first + np.arange(len(self.nodes))

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.shape].corners]


class Label(NamedTuple):
    """The name and number of a group. With `is_outer`, its interior faces are ignored."""

    name: str = ""
    number: int | None = None
    is_outer: bool = False


@dataclass
class MeshContent:
    """The points, elements and sets of a mesh file, before its cells are split into simplices.

    `groups` hold element ids, and `point_sets` point indices. `names` maps (dimension, number) to
    a group's name. `notes` tell the user what was changed or left out, `remarks` what may make a
    result wrong, and `advice` what to do if a part of the body seems to be missing. `idealisation`
    names the kind of its 2D elements, unless that is plane strain or unknown.
    """

    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    groups: dict[Label, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    point_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    advice: str = ""
    idealisation: str = ""
    is_open_ended: bool = False  # the format has no end mark, so truncation may go unseen

    @property
    def size(self) -> int:
        return self.blocks[-1].first + len(self.blocks[-1].nodes) if self.blocks else 0

    @property
    def dimension(self) -> int:
        """The dimension of the body, which is the largest of any element."""
        blocks = [block for block in self.blocks if len(block.nodes) and not block.is_marker]
        return max((SHAPES[block.shape].dimension for block in blocks), default=0)

    @property
    def body(self) -> list[Block]:
        """The blocks of the cells."""
        dimension, blocks = self.dimension, (b for b in self.blocks if not b.is_marker)
        return [b for b in blocks if len(b.nodes) and SHAPES[b.shape].dimension == dimension]

    def merge_nodes(self) -> None:
        """Make one node of all that lie at one place, to a thousandth of the shortest edge."""
        from scipy.sparse import coo_array, csgraph  # slow to import

        points = np.nan_to_num(np.concatenate(self.points))
        spans = np.concatenate(
            [np.diff(points[b.corners], axis=1).reshape(-1, 3) for b in self.body]
        )
        lengths = np.linalg.norm(spans, axis=1)
        near = 1e-3 * lengths[lengths > 0].min(initial=lengths.max())
        pairs = search_tree(points).query_pairs(near, output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
        _, merged = csgraph.connected_components(links, directed=False)
        self.points = [points[np.unique(merged, return_index=True)[1]]]
        self.blocks = [block._replace(nodes=merged[block.nodes]) for block in self.blocks]
        self.point_sets = {name: [merged[joined(own)]] for name, own in self.point_sets.items()}
        self.notes.append(f"Merged with others: {len(points) - len(self.points[0])} node(s).")

    def dimensions_of(self, ids: np.ndarray) -> np.ndarray:
        return np.array([SHAPES[b.shape].dimension for b in self.blocks], int)[self._owners(ids)]

    def add_points(self, points: np.ndarray) -> int:
        """Add points, and return the index of the first."""
        self.points.append(np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1]))))
        return sum(map(len, self.points[:-1]))

    def add_nodes(self, numbers: np.ndarray, points: np.ndarray) -> "Numbering":
        """Add points that the file numbers. Return the map from those numbers to indices."""
        order = np.argsort(numbers, kind="stable")
        # A node may be listed again, as to put it into a set.
        is_again = (np.diff(numbers[order]) == 0) & ~np.diff(points[order], axis=0).any(axis=1)
        order = np.delete(order, 1 + np.flatnonzero(is_again))
        return Numbering(numbers[order], self.add_points(points[order]) + np.arange(len(order)))

    def add_elements(self, kind: str, nodes: np.ndarray, is_marker: bool = False) -> np.ndarray:
        """Add a block of elements, of a kind such as "tetra" or "tetra10". Return their ids."""
        shape = kind.rstrip("0123456789")
        if shape == "polygon":
            shape = FACE_SHAPES.get(nodes.shape[1], shape)
        if shape not in SHAPES:
            raise InputError(f"it has cells of the kind {kind}, which cannot be split.")
        if nodes.ndim != 2 or nodes.shape[1] < SHAPES[shape].corners:
            raise damaged(f"some {SHAPES[shape].plural} have too few nodes")
        self.blocks.append(Block(shape, nodes.astype(np.int64), self.size, is_marker))
        return self.blocks[-1].ids

    def add_faces(self, ids: np.ndarray, index: int | None) -> Iterator[np.ndarray]:
        """Add face `index` of the elements as markers, or all faces for None. Yield their ids."""
        owners = self._owners(ids)
        for owner in np.unique(owners).tolist():
            block = self.blocks[owner]
            faces = SHAPES[block.shape].faces
            nodes = block.nodes[ids[owners == owner] - block.first]
            if index is not None and not 0 <= index < len(faces):
                raise damaged(f"{SHAPES[block.shape].plural} have no face {index + 1}")
            for face in faces if index is None else [faces[index]]:
                yield self.add_elements(FACE_SHAPES[len(face)], nodes[:, face], is_marker=True)

    def add_tags(self, ids: np.ndarray, tags: np.ndarray) -> None:
        """Put each element into the group that its tag numbers."""
        for number, members in _by_value(ids, tags):
            self.groups[Label(number=number)].append(members)

    def add_data(self, cell_data: dict[str, np.ndarray], field_data: dict[str, Any]) -> None:
        """Make a group of each value in each cell array of whole numbers.

        Only the first such array numbers its groups. A format's own tags, such as "medit:ref",
        come first, and floats last. An entry (number, dimension) of `field_data` names a group.
        """
        for name, entry in field_data.items():
            if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
                self.names[int(entry[1]), int(entry[0])] = name
        is_first = True
        for name in sorted(cell_data, key=lambda n: (":" not in n, cell_data[n].dtype.kind == "f")):
            values = cell_data[name].ravel()
            if name in _NOT_GROUPS or name.startswith("vtk") or len(values) != self.size:
                continue
            if values.dtype.kind not in "biuf" or not (values % 1 == 0).all():
                continue
            if len(np.unique(values)) > _MOST_GROUPS:
                self.notes.append(f"The cell data {name} have too many values to be regions.")
                continue
            for value, members in _by_value(np.arange(self.size), values):
                number = value if is_first and 0 <= value < 2**30 else None
                is_tag = ":" in name and number is not None
                self.groups[Label("" if is_tag else f"{name}_{value}", number)].append(members)
            is_first = False

    def _owners(self, ids: np.ndarray) -> np.ndarray:
        """Return the index of each element's block."""
        return np.searchsorted([block.first for block in self.blocks], ids, "right") - 1


class Numbering:
    """The map from a file's own numbers, which may have gaps, to point indices or element ids."""

    def __init__(self, numbers: np.ndarray, indices: np.ndarray, of: str = "node") -> None:
        order = np.argsort(numbers, kind="stable")
        self._numbers, self._indices, self._of = numbers[order], indices[order], of
        repeated = self._numbers[1:][np.diff(self._numbers) == 0]
        if len(repeated):
            raise damaged(f"{of} {repeated[0]} is defined twice")

    def __call__(self, numbers: np.ndarray, user: str = "an element") -> np.ndarray:
        index = np.searchsorted(self._numbers, numbers)
        is_known = index < len(self._numbers)
        is_known[is_known] = self._numbers[index[is_known]] == numbers[is_known]
        missing = numbers[~is_known]
        if len(missing):
            raise damaged(f"{user} uses {self._of} {missing[0]}, which is missing")
        return self._indices[index]

    def within(self, first: int, last: int, step: int = 1) -> np.ndarray:
        """Map the numbers from `first` to `last`, and skip those that the file does not define."""
        part = slice(*np.searchsorted(self._numbers, [first, last + 1]))
        return self._indices[part][(self._numbers[part] - first) % max(step, 1) == 0]


def _by_value(ids: np.ndarray, tags: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return zip(map(int, values), np.split(ids[order], starts[1:]), strict=False)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of indices, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def damaged(reason: object) -> InputError:
    return InputError(f"the file is truncated or damaged ({shortened(reason, 200)}).")
