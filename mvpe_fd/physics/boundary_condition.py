"""What the rest of the code asks of a boundary condition."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..schema.quantities import BY_SPECIES, VECTOR, Key, is_list, is_number, is_zero
from ..schema.sections import Value
from .extensions import check_new_keys, is_extension

CONDITIONS: dict[str, type["BoundaryCondition"]] = {}  # by the key that selects each
DependsOn = Callable[[Value, Sequence[str]], bool]  # whether a value varies with any of some names


class Surface(NamedTuple):
    """The deformed boundary, per initial area: `area` is da/dA, and `area_vector` is n da/dA."""

    area: Any
    area_vector: Any

    @property
    def normal(self) -> Any:
        """The outward unit normal n."""
        return self.area_vector / self.area


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    """A condition on one side. To add a kind, write a subclass with its key and its virtual work.

    Parameters
    ----------
    key, name, value
        The dotted key ("boundary.top.traction"), its name ("traction"), and its value as the case
        gives it. The solver makes an instance for each key that a side sets.
    facets : array
        A mask of the boundary facets that it acts on, once the mesh is known.

    Attributes
    ----------
    keys : dict
        A `Key` for each key of [boundary.NAME] that selects it; usually one.
    acts_on : str
        "w" if it acts on the balance of momentum, or "p" if on that of the fluid.
    has_column : bool
        Whether the history reports the force on its side, or for "p" the outflow.

    Examples
    --------
    >>> import ufl
    >>> class Dashpot(mv.BoundaryCondition):
    ...     keys = {"dashpot": mv.Key()}
    ...
    ...     def virtual_work(self, value, f, test, surface):
    ...         return -value * ufl.dot(f.velocity, test["w"]) * surface.area
    >>> problem = mv.load_case("paper", {"boundary.right.dashpot": 2})
    """

    key: str
    name: str
    value: Value
    facets: Any = None

    keys: ClassVar[Mapping[str, Key]] = {}
    acts_on: ClassVar[str] = "w"
    has_column: ClassVar[bool] = True
    allows_sudden_motion: ClassVar[bool] = False  # so the last velocity may be a poor first guess
    is_rate: ClassVar[bool] = False  # so a jump of it within a step spoils the displacement

    def __init_subclass__(cls) -> None:
        if "keys" not in vars(cls):  # a base for other conditions
            return
        if is_extension(cls):
            check_new_keys(cls, VECTOR)
            if cls.acts_on not in ("w", "p"):
                raise TypeError(f'{cls.__name__}.acts_on: must be "w" or "p".')
            if cls.virtual_work is BoundaryCondition.virtual_work:
                raise TypeError(f"{cls.__name__} needs a method virtual_work.")
        CONDITIONS.update(dict.fromkeys(cls.keys, cls))

    @property
    def field(self) -> str:
        """The field whose equation it acts on: "w", "p" or "species.NAME"."""
        return f"species.{self.key.rpartition('.')[2]}" if self.name in BY_SPECIES else self.acts_on

    def virtual_work(self, value: Any, f: Any, test: Mapping[str, Any], surface: Surface) -> Any:
        """What it supplies to the weak form, per initial area of the side; None for nothing.

        `value` is its value as UFL, `f` the `Fields`, and `test` holds the test function of each
        field. `surface` has the current `normal`, and the current `area` per initial area.
        """
        return None

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        """The directions in which it holds its side like a spring, each a vector or one per facet.

        A body without inertia must be held against every rigid motion, or it is refused.
        """
        return []

    def drains(self, depends_on: DependsOn) -> bool:
        """Whether the flow through it depends on the pressure, which fixes the pressure's level."""
        return False

    def prescribed(self, dimension: int) -> list[int]:
        """The components of its field that it prescribes; [0] for a scalar field."""
        return []

    def excludes(self, other: "BoundaryCondition") -> bool:
        """Whether one side cannot have both conditions, whatever their values."""
        return self.contradicts(other)

    def contradicts(self, other: "BoundaryCondition") -> bool:
        """Whether the two cannot act on one facet, as happens where two sides overlap."""
        return False

    def is_wasted(self, held: np.ndarray, normals: np.ndarray) -> Any:
        """For each facet, whether it only pushes along axes on which the motion is `held`."""
        return False


class DirichletCondition(BoundaryCondition):
    """A condition that prescribes its field, or some of its components."""

    def prescribed(self, dimension: int) -> list[int]:
        return [0]

    def unknown_value(self, value: Any, start: Any, dt: Any) -> Any:
        """The value that the unknown takes in a step that begins at the displacement `start`."""
        return value

    def component(self, axis: int) -> Value:
        return self.value[axis] if is_list(self.value) else self.value

    def shared_components(self, other: BoundaryCondition) -> set[int]:
        """The components that both conditions prescribe."""
        dimension = len(self.value) if is_list(self.value) else 3
        shared = set(self.prescribed(dimension)) & set(other.prescribed(dimension))
        return shared if self.field == other.field else set()

    def excludes(self, other: BoundaryCondition) -> bool:
        return bool(self.shared_components(other))

    def contradicts(self, other: BoundaryCondition) -> bool:
        """They agree only with the same values, which must be zero if their kinds differ."""
        for axis in self.shared_components(other):
            assert isinstance(other, DirichletCondition)
            own = self.component(axis)
            is_comparable = type(self) is type(other) or is_zero(own)
            if not (is_comparable and _are_same(own, other.component(axis))):
                return True
        return False


def _are_same(one: Value, other: Value) -> bool:
    is_plain = is_number(one) or isinstance(one, str)
    return one is other or (is_plain and (one == other) is True)
