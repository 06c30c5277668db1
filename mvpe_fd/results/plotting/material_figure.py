"""The second picture of `mvpe check --plot`: what the material's numbers mean."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...case.quantities import Unit
from ...mesh.checks.material_curves import MaterialCurves, typical_cells
from ...mesh.meshed_problem import MeshedProblem
from .field_drawing import new_figure
from .labels import Labels, literal

_MOST_REGIONS = 6
_STYLES = {False: ("-", "drained and relaxed"), True: ("--", "at once")}


def material_figure(meshed: MeshedProblem) -> Figure | None:
    """Draw each region's uniaxial and shear curves. Return None if no law has known ones."""
    cells = dict(list(typical_cells(meshed).items())[:_MOST_REGIONS])
    if not cells:
        return None
    pulled = "xy" if meshed.problem.fibres else "x"  # only fibres make the axes differ
    figure, labels = new_figure(4.2 * (len(pulled) + 1), 4), Labels.of(meshed)
    *uniaxial, shear = figure.subplots(1, len(pulled) + 1)
    for index, cell in enumerate(cells.values()):
        for at_once, (line, _) in _STYLES.items():
            curves = MaterialCurves(meshed, cell, at_once)
            for axis, axes in enumerate(uniaxial):
                axes.plot(*curves.uniaxial(axis), line, color=f"C{index}")
            shear.plot(*curves.shear(), line, color=f"C{index}")
    for letter, axes in zip(pulled, uniaxial, strict=True):
        stress = labels("force per initial area", Unit(stress=1))
        axes.set(
            xlabel=f"stretch along ${letter}$", ylabel=stress, title="A 3D bar with free sides"
        )
    stress = labels("shear stress", Unit(stress=1))
    shear.set(xlabel="amount of shear", ylabel=stress, title="Simple shear")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    keys = [Line2D([], [], color=f"C{i}", label=literal(name)) for i, name in enumerate(cells)]
    keys = keys if len(keys) > 1 else []
    keys += [Line2D([], [], color="k", ls=line, label=label) for line, label in _STYLES.values()]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure
