"""The keys of [tools.NAME], and the checks of them that need no mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ...case.expressions.parser import AXES
from ...case.quantities import (
    DIRECTION,
    VECTOR,
    Key,
    components,
    entries,
    given,
    is_list,
    is_symbolic,
    is_zero,
    non_negative,
)
from ...case.sections import Section
from ...errors import InputError, conflict
from .shapes import SHAPES

if TYPE_CHECKING:
    from ...case.sections import Value
    from ...case.unchecked_problem import UncheckedProblem


KEYS = {
    "shape": Key(choices=tuple(SHAPES)),
    "contact": Key(choices=("sliding", "roller", "glued"), default="sliding"),
    "porous": Key(choices=(False, True), default=False),
    "tip": Key(rank=VECTOR, may_use_state=False),
    "direction": DIRECTION,
    **dict.fromkeys(["displacement", "force"], Key(may_use_state=False)),
    "compliance": non_negative(None, may_use_state=False),
    "radius": Key(is_legal=lambda r: r > 0, rule="positive", may_use_state=False),
    "angle": Key(
        is_legal=lambda a: (a > 0) & (a < 90), rule="between 0 and 90", may_use_state=False
    ),
}
SLIDING_FORCE = Key(
    is_legal=lambda force: force >= 0,
    rule="zero or positive, as a sliding tool cannot pull",
    may_use_state=False,
)
# These start the names of a tool's fields. A node that sticks to the tool has a bond of 1, and if
# it is glued, an anchor: its displacement beside the tool's.
TRAVEL, BOND, ANCHOR = "travel.", "bond.", "anchor."
DRIVE = "drive."  # the travel of a compliant tool's base, which its tip lags behind
ORIGIN = "origin.tools."  # the drive's travel from which a stage's displacement counts
STIFFNESS = "stiffness"  # the tangent modulus at the start of that step, which sized the penalty
DRIVES = ("displacement", "force")
OF_THE_MACHINE = (*DRIVES, "compliance")  # the keys that may change in time
_SIZES = {"plane": None, "sphere": "radius", "punch": "radius", "cone": "angle"}


@dataclass(frozen=True, kw_only=True, repr=False)
class Tool(Section):
    """A rigid platen or indenter, which moves along one line and touches some sides.

    Parameters
    ----------
    shape : "plane", "sphere", "cone" or "punch"
        In plane strain, the last three are a cylinder, a wedge and a strip.
    radius, angle : value
        The radius of a sphere or a punch, and the half angle of a cone in degrees.
    tip, direction : vector
        Its foremost point at t = 0, and the direction in which it advances.
    touches : str or list
        The sides that it may touch.
    displacement, force : value
        One of these drives it along its direction. Without either it is at rest.
    compliance : value
        A length per force. `displacement` is then that of the machine's drive or the cantilever's
        base, and the tip lags behind it by compliance × force.
    contact : "sliding", "roller" or "glued"
        The tissue may lift off, which is the default; or it slides and stays; or it sticks.
    porous : bool
        Whether the fluid drains through the contact. By default the tool seals it.

    Examples
    --------
    >>> platen = mv.Tool(shape="plane", tip=[0, 1], direction=[0, -1], touches="top", force=0.1)
    """

    settings = ("shape", "touches", "contact", "porous")

    shape: str
    radius: Value = None
    angle: Value = None
    tip: Value
    direction: Value
    touches: Any
    displacement: Value = None
    force: Value = None
    compliance: Value = None
    contact: str | None = None
    porous: bool | None = None


def sides_of(tool: Tool) -> list[str]:
    return [str(side) for side in (tool.touches if is_list(tool.touches) else [tool.touches])]


def sticks(tool: Tool) -> bool:
    """Whether a point that has touched the tool stays on it."""
    return tool.contact in ("roller", "glued")


def is_at_rest(tool: Tool) -> bool:
    return tool.force is None and (tool.displacement is None or is_zero(tool.displacement))


def has_unknown_travel(tool: Tool) -> bool:
    return tool.force is not None or tool.compliance is not None


def check_tools(problem: UncheckedProblem) -> None:
    for name, tool in problem.tools.items():
        prefix = f"tools.{name}"
        if name in problem.boundary:
            raise InputError(f"{prefix}: a side has this name. Rename the tool.")
        _check_settings(prefix, tool)
        _check_sizes(prefix, tool)
        for key, _, value in entries(tool):
            for entry_key, entry in components(f"{prefix}.{key}", value):
                _check_uniform(problem, entry_key, entry, may_change=key in OF_THE_MACHINE)
    if problem.tools and "contact_pressure" in problem.species:
        raise InputError("species.contact_pressure: with tools, a result has this name.")


def _check_settings(prefix: str, tool: Tool) -> None:
    if tool.touches is None or not sides_of(tool):
        raise InputError(f"{prefix}.touches: name at least one side.")
    if tool.force is not None and tool.displacement is not None:
        raise conflict(f"{prefix}.force", f"{prefix}.displacement")


def _check_sizes(prefix: str, tool: Tool) -> None:
    stated, size = given(tool), _SIZES[tool.shape]
    for key in ("tip", "direction", "radius", "angle"):
        is_needed = key in ("tip", "direction", size)
        if is_needed and key not in stated:
            raise InputError(f"{prefix}.{key}: a {tool.shape} needs this key.")
        if key in stated and not is_needed:
            raise InputError(f"{prefix}.{key}: a {tool.shape} has none. Leave it out.")


def _check_uniform(problem: UncheckedProblem, key: str, entry: object, may_change: bool) -> None:
    """A rigid tool has one value for all its points, and only its drive may change in time."""
    names = problem.definitions.parse(entry, key).names if isinstance(entry, str) else set()
    if varying := names & set(AXES if may_change else (*AXES, "t")):
        raise InputError(f"{key}: cannot depend on {min(varying)}, as the tool is rigid.")
    parts = [entry, *(problem.parameters.get(name) for name in names)]
    if not may_change and any(map(is_symbolic, parts)):
        raise InputError(f"{key}: must be a number, or an expression of numbers.")
