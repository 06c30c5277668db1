"""The plot of an optimisation, run by run."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...errors import shortened
from .field_drawing import new_figure
from .labels import literal


def search_figure(goal: Any, points: Sequence[Any]) -> Figure:
    """Plot the objective of a `Goal`, each constraint beside its limit, and each key."""
    runs = [number for number, point in enumerate(points, 1) if not point.failure]
    good = [points[number - 1] for number in runs]

    def curve(name: str) -> list[float]:
        return [point.results[name][0] for point in good]

    panels: list[tuple[str, list[float], list[float] | None, str]] = [
        (
            f"{'minimise' if goal.sign > 0 else 'maximise'} {goal.objective}",
            curve(goal.objective),
            None,
            "C3",
        ),
        *((own.text, curve(own.left), curve(own.right), "C1") for own in goal.constraints),
        *((key, [point.numbers[key] for point in good], None, "C0") for key in good[0].numbers),
    ]
    across = min(len(panels), 2 if len(panels) <= 4 else 4)
    rows = math.ceil(len(panels) / across)
    figure = new_figure(3.6 * across, 2.6 * rows)
    for index, (title, values, limits, color) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, across, index, xlabel="run")
        axes.set_title(literal(shortened(title, 40)), fontsize="medium")
        axes.plot(runs, values, ".-", color=color, linewidth=0.8)
        if limits:
            axes.plot(runs, limits, "k--", linewidth=0.8, label="limit")
            axes.legend(frameon=False)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.ticklabel_format(useOffset=False, axis="y")
        axes.grid(alpha=0.3)
    return figure
