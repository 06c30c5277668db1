"""What the rest of the code asks of a boundary condition."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..case.quantities import BY_SPECIES, VECTOR, Key, is_list, is_number, is_zero
from ..case.sections import Value
from .extensions import check_new_keys, is_extension, register

if TYPE_CHECKING:
    from ufl.core.expr import Expr

    from ..fem.spaces import Symbols
    from .fields import Fields


CONDITIONS: dict[str, type[BoundaryCondition]] = {}  # by the key that selects each
DependsOn = Callable[[Value, Sequence[str]], bool]


class Surface(NamedTuple):
    """The deformed boundary, per initial area: `area` is da/dA, and `area_vector` is n da/dA."""

    area: Expr
    area_vector: Expr

    @property
    def normal(self) -> Expr:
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
        Its one key of [boundary.NAME], with a `Key` for the value.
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
    # True if the side may jump, which makes the last velocity a poor first guess for the next.
    allows_sudden_motion: ClassVar[bool] = False
    # True if the value is a rate, so that a jump within a step gives a wrong displacement.
    is_rate: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "keys" not in vars(cls):  # a base for other conditions
            return
        if is_extension(cls):
            check_new_keys(cls, VECTOR)
            if cls.acts_on not in ("w", "p"):
                raise TypeError(f'{cls.__name__}.acts_on: must be "w" or "p".')
            if cls.virtual_work is BoundaryCondition.virtual_work and not hasattr(
                cls, "displacement"
            ):
                raise TypeError(f"{cls.__name__} needs a method virtual_work.")
            if len(cls.keys) != 1:  # each key would apply the condition once more
                raise TypeError(f"{cls.__name__}.keys: give one key. Put others in [parameters].")
        if hasattr(cls, "displacement"):
            cls.keys = {n: dataclasses.replace(k, may_use_state=False) for n, k in cls.keys.items()}
        for name in cls.keys:
            register(CONDITIONS, name, cls)

    @property
    def field(self) -> str:
        """The field whose equation it acts on: "w", "p" or "species.NAME"."""
        return f"species.{self.key.rpartition('.')[2]}" if self.name in BY_SPECIES else self.acts_on

    @property
    def side(self) -> str:
        return self.key.removeprefix("boundary.").rpartition(f".{self.name}")[0]

    def virtual_work(self, value: Expr, f: Fields, test: Symbols, surface: Surface) -> Expr:
        """Return traction · test["w"] or inflow × test["p"], times `surface.area`, without `ds`.

        `value` is its value as UFL, and `f` the `Fields`. An inflow is positive into the tissue.
        `surface` has the current outward `normal`, and the current `area` per initial area.
        """
        return None

    def support_directions(self, normals: np.ndarray, depends_on: DependsOn) -> list[np.ndarray]:
        """Return the directions in which it holds its side like a spring.

        Each is one vector, or an array with one for each facet, like the facets' `normals`. Without
        inertia, a body that nothing holds is refused. `depends_on(self.value, ["ux"])` tells
        whether the value's expression varies with any of those variables.
        """
        return []

    def drains(self, depends_on: DependsOn) -> bool:
        """Whether the flow through it depends on the pressure, and so sets the pressure's level."""
        return False

    def prescribed(self, dimension: int) -> list[int]:
        """The components of its field that it prescribes; [0] for a scalar field."""
        return []

    def excludes(self, other: BoundaryCondition) -> bool:
        """Whether the two cannot be in one [boundary.NAME] table, whatever their values."""
        return self.contradicts(other)

    def contradicts(self, other: BoundaryCondition) -> bool:
        """Whether the two cannot share a facet, as a flow and a prescribed pressure cannot."""
        return self.field == other.field != "w" and isinstance(other, DirichletCondition)

    def is_wasted(self, constrained: np.ndarray, normals: np.ndarray) -> Any:
        """For each facet, whether it only pushes along axes that are `constrained`."""
        return self.field == "w" and constrained.all(axis=1)


class DirichletCondition(BoundaryCondition):
    """A condition that prescribes its field, or some of its components."""

    def prescribed(self, dimension: int) -> list[int]:
        return [0]

    def is_wasted(self, constrained: np.ndarray, normals: np.ndarray) -> Any:
        return False

    def component(self, axis: int) -> Value:
        return self.value[axis] if is_list(self.value) else self.value

    def shared_components(self, other: BoundaryCondition) -> set[int]:
        """The components that both conditions prescribe."""
        dimension = len(self.value) if is_list(self.value) else 3  # or the largest
        shared = set(self.prescribed(dimension)) & set(other.prescribed(dimension))
        return shared if self.field == other.field else set()

    def excludes(self, other: BoundaryCondition) -> bool:
        return bool(self.shared_components(other))

    def contradicts(self, other: BoundaryCondition) -> bool:
        """Whether they prescribe different values. A velocity equals a displacement only at 0."""
        for axis in self.shared_components(other):
            assert isinstance(other, DirichletCondition)
            own = self.component(axis)
            is_comparable = type(self) is type(other) or is_zero(own)
            if not (is_comparable and _are_same(own, other.component(axis))):
                return True
        return False


def _are_same(one: Value, other: Value) -> bool:
    is_plain = is_number(one) or isinstance(one, str)
    # With UFL on the other side, == gives an equation and not a truth value.
    return one is other or (is_plain and (one == other) is True)


def cannot_give_way(constrained: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """For each row of `constrained` axes, whether no free axis has a part of the normal."""
    return (constrained | (abs(normals) < 1e-9)).all(axis=1)
