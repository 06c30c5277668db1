"""The pictures of `mvpe converge` and `mvpe uncertainty`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .field_drawing import new_figure
from .graphs import column_label, legend_above, time_axis
from .labels import Labels, literal

_SIZES = np.array([1, 0.5, 0.25])


def convergence_figure(results: Mapping[str, Mapping[str, Any]], labels: Labels) -> Figure:
    """Draw each result against the size of the cells and of the steps, and its limit at zero."""
    figure = new_figure(9, 3.2 * len(results))
    rows = figure.subplots(len(results), 2, sharey="row", squeeze=False)
    for panels, (name, found) in zip(rows, results.items(), strict=True):
        for axes, kind, sizes in zip(panels, ("mesh", "time"), ("cells", "steps"), strict=True):
            own = found[kind]
            values, order, title = np.array(own["values"]), own["order"], own["verdict"]
            axes.plot(_SIZES, values, "o", color="C0", label="runs")
            if np.isfinite(order):
                limit = values[0] + np.sign(values[1] - values[0]) * own["error"]
                x = np.linspace(0, 1, 50)
                axes.plot(x, limit + (values[0] - limit) * x**order, color="C0", linewidth=0.8)
                axes.plot(0, limit, "*", color="C3", markersize=10, label="limit")
                title = f"order {order:.2f}, error {own['error']:.2g}"
            axes.set_title(title, loc="left", fontsize="medium")
            axes.set(xlabel=f"size of the {sizes}, over the case's", xlim=(-0.05, 1.05))
            axes.set_xticks([0, *_SIZES])
            axes.ticklabel_format(useOffset=False, axis="y")
            axes.grid(alpha=0.3)
            legend_above(axes)
        panels[0].set_ylabel(column_label(name, labels))
    return figure


def uncertainty_figure(
    results: Mapping[str, Mapping[str, Any]],
    bands: Mapping[str, Mapping[str, np.ndarray]],
    labels: Labels,
) -> Figure:
    """Draw each result's band over time, and its Sobol indices if it has any."""
    count = len(next(iter(results.values())).get("total", ()))
    figure = new_figure(10 if count else 6, max(3.4, 0.4 * count) * len(results))
    rows = figure.subplots(len(results), 2 if count else 1, squeeze=False)
    for (axes, *beside), (name, found) in zip(rows, results.items(), strict=True):
        shown = slice(time_axis(axes, bands[name]["t"], labels), None)
        t, low, median, high = (values[shown] for values in bands[name].values())
        axes.fill_between(t, low, high, alpha=0.3, linewidth=0, label="5% to 95% of the runs")
        axes.plot(t, median, label="median")
        axes.set_ylabel(column_label(name.replace("peak.", "", 1), labels))
        legend_above(axes)
        for bars in beside:
            keys = sorted(found["total"], key=found["total"].get)
            for kind, height, colour in (("total", 0.7, "0.75"), ("first_order", 0.4, "C0")):
                shares = [found[kind][key] for key in keys]
                label = kind.replace("_", " ")
                bars.barh([*map(literal, keys)], shares, height, color=colour, label=label)
            bars.set(xlabel=f"Sobol index: share of the variance of {literal(name)}", xlim=(0, 1))
            legend_above(bars)
    return figure
