"""The function `draw`, which puts one field on a script's own axes."""

from typing import Any

import numpy as np

from ...case.quantities import STRESS_NAMES
from ...case.sections import Units
from ...errors import InputError
from ..paraview import CORNER_PRESSURES, Arrays
from ..smoothing import CELL_LABELS, at_corners
from .colour_scale import Scale
from .derived_quantities import further_quantities, quantities
from .field_drawing import Painter
from .labels import Labels, literal


def draw(
    axes: Any,
    arrays: Any,
    values: Any = None,
    label: str = "pressure $p$",
    limits: tuple[float, float] | None = None,
    smooth: bool = True,
) -> None:
    """Draw a scalar field, by default the pressure, on the deformed tissue.

    A 3D tissue is cut open where the field is largest.

    Parameters
    ----------
    axes : matplotlib.axes.Axes
        Where to draw. A 3D tissue needs axes with `projection="3d"`.
    arrays : State or mapping
        A state, or its arrays: those of `State.arrays`, of `Results.arrays` or of final.npz.
    values : str, Function, UFL, function of `Fields`, or array
        A name such as "ux", "von_mises" or that of a species. With a state, also any expression or
        Function. With arrays, also one number for each vertex or each cell, in their order.
    label : str
        The label of the colour bar, or in 1D of the vertical axis; by default the field's name.
    limits : (float, float), optional
        The range of the scale; by default that of the values.
    smooth : bool
        Whether to smooth a named stress, strain or volume ratio to the vertices, region by region.
        The arrays of final.npz do not know their regions, and are not smoothed.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> state = mv.Simulation(mv.load_case("paper")).solve()
    >>> mv.draw(Figure().add_subplot(), state, "ux")
    """
    state, arrays = (arrays, arrays.arrays()) if hasattr(arrays, "sample") else (None, arrays)
    if state and (corners := state.corner_pressures()) is not None:
        arrays[CORNER_PRESSURES] = corners
    labels = (state.cell_labels() if state else arrays.get(CELL_LABELS)) if smooth else None
    own_label, values = _scalar(state, arrays, "p" if values is None else values, labels)
    label = own_label if label == "pressure $p$" else label
    scale = Scale(label, [values], limits)
    painter = Painter(Labels(Units(), arrays["X"].shape[1], {}), [])
    painter.cut_for([arrays], [values]).paint(axes, arrays, values, scale)
    if arrays["X"].shape[1] == 1:
        scale.label_curves(axes)
    else:
        inches = axes.bbox.height / axes.figure.dpi
        scale.add_bar([axes], inches)


def _scalar(state: Any, arrays: Arrays, values: Any, labels: Any) -> tuple[str, np.ndarray]:
    """Return a label, and the values at the vertices or in the cells."""
    if isinstance(values, np.ndarray | list):
        if isinstance(values, np.ndarray) and not values.flags.writeable:
            raise InputError(
                "values: this array is read-only, as a Function's dat.data_ro is, whose order is "
                "not that of the arrays. Pass the state and the Function, or else a copy."
            )
        if np.shape(values) not in ((len(arrays["X"]),), (len(arrays["cells"]),)):
            raise InputError("values: give one number for each vertex, or for each cell.")
        return "", np.asarray(values)
    stored = quantities(arrays["X"].shape[1]) | further_quantities(arrays)
    stored = {name: quantity for name, quantity in stored.items() if quantity.source in arrays}
    if isinstance(values, str) and values in stored:
        own = stored[values]
        return own.label, own.values(arrays) if labels is None else own.at_corners(arrays, labels)
    if state is None:
        raise InputError(f"values: the arrays hold only {', '.join(stored)}. Pass the state.")
    if not isinstance(values, str):
        return "", state.sample(values)
    if labels is None or values not in STRESS_NAMES:
        return literal(values), state.sample(values)
    return literal(values), at_corners(arrays, labels, state.sample(values))
