"""The time axis of a protocol, on which each stage gets room however long it lasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .labels import Labels, literal

_INSTANT = 0.5  # the width of a stage that takes no time, over that of one that does


def stage_axis(
    axes: Any, history: Mapping[str, Sequence[float]], names: Sequence[str], labels: Labels
) -> np.ndarray:
    """Mark the stages and the times between them. Return the place of each row on the axis."""
    t, stages = np.array(history["t"]), np.array(history["stage"], dtype=int)
    places, ticks, times = np.zeros(len(t)), [0.0], [0.0]
    for count, stage in enumerate(np.unique(stages[1:])):
        rows = 1 + np.flatnonzero(stages[1:] == stage)
        left, start, end = ticks[-1], times[-1], t[rows[-1]]
        places[rows] = left + ((t[rows] - start) / (end - start) if end > start else _INSTANT)
        ticks.append(places[rows[-1]])
        times.append(end)
        axes.axvspan(left, ticks[-1], color="0.94" if count % 2 else "none", linewidth=0, zorder=0)
        style = {"ha": "center", "va": "top", "fontsize": "small", "color": "0.35"}
        axes.text(
            (left + ticks[-1]) / 2,
            0.98,
            literal(names[stage - 1]),
            transform=axes.get_xaxis_transform(),
            **style,
        )
    axes.set_xticks(ticks, [f"{time:.4g}" for time in times])
    axes.set(xlabel=f"{labels.axis('t')}, evenly within each stage")
    axes.margins(x=0.01, y=0.14)
    axes.grid(axis="y", alpha=0.3)
    return places
