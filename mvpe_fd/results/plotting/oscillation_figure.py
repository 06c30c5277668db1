"""The storage and loss parts of an oscillation's response, and its phase, against frequency."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from ...case.columns import DISPLACEMENT, FORCE, KINDS, PRESSURE, TORQUE
from ...case.quantities import Unit
from .field_drawing import new_figure
from .graphs import column_label, legend_above
from .labels import Labels, literal

Table = Mapping[str, np.ndarray]
_MOST_COLUMNS = 3


def oscillation_figure(
    tables: Mapping[str, Table], drives: Mapping[str, str], labels: Labels, chosen: Sequence[str]
) -> Figure:
    """Draw the `chosen` columns, or else the main ones, for each stage among the `drives`."""
    shown = {stage: _columns(tables[stage], labels, chosen) for stage in drives}
    across = max(map(len, shown.values()))
    figure = new_figure(0.5 + 4.6 * across, 5.2 * len(shown))
    grid = figure.add_gridspec(2 * len(shown), across, height_ratios=[3, 2] * len(shown))
    for row, (stage, names) in enumerate(shown.items()):
        order = tables[stage]["frequency"].argsort()
        table = {name: values[order] for name, values in tables[stage].items()}
        for place, name in enumerate(names):
            above = figure.add_subplot(grid[2 * row, place], xscale="log")
            below = figure.add_subplot(grid[2 * row + 1, place], sharex=above)
            for part, label in (("in_phase", "storage"), ("out_of_phase", "loss")):
                above.plot(
                    table["frequency"],
                    table[f"{part}.{name}"],
                    ".-",
                    label=f"{label} ({part.replace('_', ' ')})",
                )
            above.set_ylabel(f"{column_label(name, labels)}\nper unit of {literal(drives[stage])}")
            above.tick_params(labelbottom=False)
            below.plot(table["frequency"], np.unwrap(table[f"phase.{name}"], period=360), "k.-")
            below.set(
                xlabel=labels(f"frequency in {literal(stage)}", Unit(time=-1)),
                ylabel="phase [degrees]",
            )
            below.ticklabel_format(useOffset=False, axis="y")
            for axes in (above, below):
                axes.grid(alpha=0.3)
            legend_above(above)
    return figure


def _columns(table: Table, labels: Labels, chosen: Sequence[str]) -> list[str]:
    """Choose the user's measures, and then the largest of each kind that changes with frequency."""
    names = [name for name in labels.kinds if f"amplitude.{name}" in table]
    if own := [name for name in chosen if name in names]:
        return own
    sizes = {name: table[f"amplitude.{name}"].max() for name in names}
    kinds = [
        *(labels.kinds[n] for n in names if labels.kinds[n] not in KINDS),
        FORCE,
        TORQUE,
        DISPLACEMENT,
        PRESSURE,
    ]
    alike = [
        [name for name in names if labels.kinds[name] == kind] for kind in dict.fromkeys(kinds)
    ]
    # Of two that are as large, such as the forces on both platens, the one in phase with the drive.
    largest = [
        max(own, key=lambda n: sizes[n] + table[f"in_phase.{n}"].max()) for own in alike if own
    ]
    changing = [n for n in largest if abs(table[f"out_of_phase.{n}"]).max() > 1e-6 * sizes[n] > 0]
    return (changing or largest or names)[:_MOST_COLUMNS]
