"""The keys of [tools.NAME], and the checks of them that need no mesh."""

from ...case.expressions.parser import AXES
from ...case.quantities import TOOL, components, entries, given, is_list, is_symbolic, is_zero
from ...case.sections import Tool
from ...case.unchecked_problem import UncheckedProblem
from ...errors import InputError, unknown_name
from .shapes import SHAPES

CONTACTS = ("sliding", "roller", "glued")
DRIVES = ("displacement", "force")
_SIZES = {"plane": None, "sphere": "radius", "punch": "radius", "cone": "angle"}


def sides_of(tool: Tool) -> list[str]:
    return [str(side) for side in (tool.touches if is_list(tool.touches) else [tool.touches])]


def sticks(tool: Tool) -> bool:
    """Whether a point that has touched the tool stays on it."""
    return tool.contact in ("roller", "glued")


def is_at_rest(tool: Tool) -> bool:
    return tool.force is None and (tool.displacement is None or is_zero(tool.displacement))


def check_tools(problem: UncheckedProblem) -> None:
    for name, tool in problem.tools.items():
        prefix = f"tools.{name}"
        if name in problem.boundary:
            raise InputError(f"{prefix}: a side has this name. Rename the tool.")
        _check_settings(prefix, tool)
        _check_sizes(prefix, tool)
        for key, _, value in entries(tool):
            for entry_key, entry in components(f"{prefix}.{key}", value):
                _check_uniform(problem, entry_key, entry, may_change=key in DRIVES)
    if problem.tools and "contact_pressure" in problem.species:
        raise InputError("species.contact_pressure: with tools, a result has this name.")


def _check_settings(prefix: str, tool: Tool) -> None:
    if not (isinstance(tool.shape, str) and tool.shape in SHAPES):
        raise unknown_name(f"{prefix}.shape", "shape", str(tool.shape), SHAPES)
    if tool.contact is not None and tool.contact not in CONTACTS:
        raise unknown_name(f"{prefix}.contact", "choice", str(tool.contact), CONTACTS)
    if not (tool.porous is None or isinstance(tool.porous, bool)):
        raise InputError(f"{prefix}.porous: must be true or false.")
    if tool.touches is None or not sides_of(tool):
        raise InputError(f"{prefix}.touches: name at least one side.")
    if tool.force is not None and tool.displacement is not None:
        raise InputError(f"{prefix}.force conflicts with {prefix}.displacement: give only one.")


def _check_sizes(prefix: str, tool: Tool) -> None:
    stated, size = given(tool), _SIZES[tool.shape]
    for key in TOOL.keys() - DRIVES:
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
