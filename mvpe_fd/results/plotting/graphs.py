"""Plots of histories, sweeps, sensitivities and fits."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...case.columns import KINDS
from ...case.quantities import is_number
from ...mesh.meshed_problem import MeshedProblem
from ..round_off import is_constant
from .colour_scale import widened
from .field_drawing import Painter, new_figure
from .labels import Labels, literal
from .panels import moments_figure
from .stage_axis import stage_axis

History = Mapping[str, Sequence[float]]
_ARROWS = np.array([0.13, 0.37, 0.61, 0.85])  # shares of a curve's length; a loop's halves differ
_SYMBOLS = {"method.beta": "β", "tv": "TV"}  # as the paper writes them


def history_figure(
    history: History,
    labels: Labels,
    chosen: Sequence[str] = (),
    against: str = "t",
    renamed: Mapping[str, str] | None = None,
    stages: Sequence[str] = (),
    left_out: Collection[str] = (),
    onsets: Sequence[float] = (),
) -> Figure:
    """Plot the chosen columns, or else the main ones, `against` another column.

    `renamed` has the user's labels for some of the columns. `stages` are the names of the run's.
    Unless they are chosen, the columns that are `left_out` are not drawn. The `onsets` of
    buckling are marked, at these rows of the history.
    """
    renamed = renamed or {}
    panels = _panels(history, labels, chosen, against, left_out)
    across = min(len(panels), 2 if len(panels) <= 6 else 3)
    rows = math.ceil(len(panels) / across)
    x = np.array(history[against])
    figure = new_figure(5 * across, 3.3 * rows)
    for index, (label, curves) in enumerate(panels, 1):
        axes, first = figure.add_subplot(rows, across, index, ylabel=label), 0
        if against == "t" and stages:
            x = stage_axis(axes, history, stages, labels)
        elif against == "t":
            first = time_axis(axes, x, labels, may_be_logarithmic=not onsets)
        else:
            axes.set_xlabel(column_label(against, labels))
            axes.grid(alpha=0.3)
        if against in renamed:
            axes.set_xlabel(literal(renamed[against]))
        for name, values in curves.items():
            style = ".-" if len(x) < 30 else "-"
            (line,) = axes.plot(
                x[first:], values[first:], style, label=literal(renamed.get(name, name))
            )
            if against != "t":
                _show_direction(axes, line)
        for number, place in enumerate(np.interp(onsets, np.arange(len(x)), x)):
            axes.axvline(place, color="0.3", ls=":", label=None if number or index > 1 else "onset")
        axes.ticklabel_format(useOffset=False, axis="y")
        if is_constant(whole := np.array([*curves.values()])[:, first:]):
            axes.set_ylim(widened(np.nanmin(whole), np.nanmax(whole)))
        legend_above(axes)
    return figure


def _show_direction(axes: Any, line: Line2D) -> None:
    """Put arrowheads on a curve that turns back, such as a loop of loading and unloading."""
    points = np.array(line.get_xydata())
    points = points[np.isfinite(points).all(axis=1)]
    steps = np.diff(points[:, 0])
    if not ((steps > 0).any() and (steps < 0).any()):
        return
    lengths = np.linalg.norm(np.diff(points, axis=0) / (np.ptp(points, axis=0) + 1e-300), axis=1)
    along = np.append(0, lengths.cumsum())
    style = {"arrowstyle": "-|>", "color": line.get_color(), "mutation_scale": 14}
    for place in _ARROWS * along[-1]:
        tail, head = np.transpose([np.interp([0.999 * place, place], along, p) for p in points.T])
        axes.annotate("", tuple(head), tuple(tail), arrowprops=style)


def _panels(
    history: History, labels: Labels, chosen: Sequence[str], against: str, left_out: Collection[str]
) -> list[tuple[str, History]]:
    """Return the label and the curves of a panel for each kind of quantity."""
    panels: dict[str, Any] = {}
    for kind in dict.fromkeys([*(k for k in labels.kinds.values() if k not in KINDS), *KINDS]):
        curves = {n: history[n] for n in chosen or history if labels.kinds.get(n) == kind}
        if not chosen:
            curves = {n: values for n, values in curves.items() if n not in (against, *left_out)}
        if kind.is_relative:
            relative = {name: np.divide(values, values[0]) for name, values in curves.items()}
            panels[f"{kind.label} / initial {kind.label}"] = relative
        else:
            panels[labels(literal(kind.label), kind.unit)] = curves
    panels |= {literal(n): {n: history[n]} for n in chosen if n not in labels.kinds}
    shown = [(label, curves) for label, curves in panels.items() if curves]
    own = len(set(labels.kinds.values()).difference(KINDS))  # the kinds of measures and species
    shown = shown[: None if chosen else max(6, 3 * math.ceil(own / 3 + 1))]
    return shown or [(column_label(against, labels), {against: history[against]})]


def time_axis(axes: Any, t: np.ndarray, labels: Labels, may_be_logarithmic: bool = True) -> int:
    """Set up the time axis, logarithmic if most steps are early. Return the first row to plot."""
    is_early = len(t) > 3 and t[0] >= 0 and 0 < np.median(t) < 0.1 * t[-1]
    is_logarithmic = may_be_logarithmic and is_early
    axes.set(xlabel=labels.axis("t"), xscale="log" if is_logarithmic else "linear")
    axes.grid(alpha=0.3)
    return 1 if is_logarithmic else 0  # a logarithmic axis cannot show t = 0


def legend_above(axes: Any) -> None:
    """Put the legend above the axes on the right, clear of the curves and the axis' exponent."""
    style = {"fontsize": "small", "frameon": False, "columnspacing": 1, "borderaxespad": 0}
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, **style)


def sweep_figure(key: str, curves: Mapping[str, Mapping[str, Sequence]], labels: Labels) -> Figure:
    """Plot a sweep. `curves` has (value, result, slope) by column and setting of the other keys."""
    across = min(len(curves), 2)
    rows = math.ceil(len(curves) / across)
    figure = new_figure(6 * across, 4 * rows)
    for place, (column, settings) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(rows, across, place)
        for index, (label, points) in enumerate(settings.items()):
            color, name = f"C{index}", literal(label) or "forward runs"
            if all(is_number(point[0]) for point in points):
                draw_sweep(axes, points, color, name, "exact slopes" if index == 0 else "")
            else:
                values, heights, _ = zip(*points, strict=True)
                axes.plot([literal(str(v)) for v in values], heights, "o", color=color, label=name)
        axes.set(xlabel=_SYMBOLS.get(key, literal(key)))
        axes.set(ylabel=column_label(column, labels, _SYMBOLS.get(column, "")))
        axes.grid(alpha=0.3)
        legend_above(axes)
    return figure


def column_label(name: str, labels: Labels, text: str = "") -> str:
    """Return the column's name, or another text, with the column's unit."""
    text = text or literal(name)
    return labels(text, labels.kinds[name].unit) if name in labels.kinds else text


def draw_sweep(
    axes: Any,
    points: Iterable[tuple[float, float, float]],
    color: str = "C0",
    label: str = "forward runs",
    slopes_label: str = "exact slopes",
) -> None:
    """Plot points (value, result, slope) as a curve, with each slope as a short tangent."""
    x, results, slopes = np.array(sorted(points), dtype=float).T
    positive = x[x > 0]
    if x.min() >= 0 and len(positive) > 1 and positive[-1] > 30 * positive[0]:
        if x.min() > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0])
    axes.plot(x, results, "o-", color=color, linewidth=0.8, label=label)
    scale = axes.xaxis.get_transform()
    reach = 0.05 * (np.ptp(scale.transform(x)) or abs(x[0]))
    rise = np.ptp(np.nan_to_num(results))
    for value, height, slope in zip(x, results, slopes, strict=True):
        if np.isfinite(slope):
            # The tangent is made in the axis' own scale, so that it is straight on the page.
            middle = scale.transform([value])[0]
            near = scale.inverted().transform(middle + np.array([-1e-4, 1e-4]) * reach)
            climb = slope * (near[1] - near[0]) / 2e-4
            shares = np.array([-1, 1]) * min(1, 0.12 * rise / abs(climb) if climb and rise else 1)
            ends = scale.inverted().transform(middle + shares * reach)
            axes.plot(ends, height + shares * climb, color="C3", linewidth=2, label=slopes_label)
            slopes_label = ""
    axes.legend()


def sensitivity_figure(of: str, relative: Mapping[str, float]) -> Figure:
    figure = new_figure(7, 1.3 + 0.35 * len(relative))
    axes, values = figure.add_subplot(), np.nan_to_num(list(relative.values()))
    bars = axes.barh([*map(literal, relative)], values, color=np.where(values > 0, "C3", "C0"))
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    axes.axvline(0, color="k", linewidth=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    axes.set_xlabel(f"% change of {literal(of)} per % change of the parameter")
    return figure


def curves_figure(
    table: Mapping[str, np.ndarray],
    names: Sequence[str],
    values: Mapping[str, float],
    labels: Labels,
) -> Figure:
    """Plot each column over time, and below it the relative sensitivities to keys of these values.

    They are taken over the column's largest size, as its value may pass through zero.
    """
    figure, t = new_figure(1 + 5 * len(names), 6), table["t"]
    grid = figure.subplots(2, len(names), sharex=True, squeeze=False, height_ratios=[2, 3])
    for name, above, below in zip(names, *grid, strict=True):
        shown, size = slice(time_axis(below, t, labels), None), np.nanmax(abs(table[name])) or 1
        above.plot(t[shown], table[name][shown], "k")
        above.set_ylabel(column_label(name, labels))
        above.grid(alpha=0.3)
        for key, value in values.items():
            label = literal(key) + ("" if value else ", per unit")
            below.plot(t[shown], (value or 1) * table[f"d{name}/d{key}"][shown] / size, label=label)
        below.set_ylabel("% of its largest size,\nper % change of the parameter")
        below.legend(fontsize="small")
    return figure


def maps_figure(of: str, meshed: MeshedProblem, maps: Mapping[str, np.ndarray]) -> Figure:
    """Draw the L2 gradient with respect to each coefficient, per cell of the initial mesh."""
    geometry = meshed.geometry
    arrays = {"X": geometry.points, "cells": geometry.cells, "u": 0 * geometry.points}
    fields = {f"gradient by {name}, per volume": [values] for name, values in maps.items()}
    painter = Painter(Labels.of(meshed), list(meshed.regions.values()))
    figure = moments_figure(painter, [("", arrays)], fields)
    figure.suptitle(f"Where each coefficient matters to {of}", parse_math=False)
    return figure


def fit_figure(comparisons: Sequence[Any], labels: Labels) -> Figure:
    """Plot each `Comparison`: the data, the fit with its band, and below them the residuals."""
    across = min(len(comparisons), 3)
    rows = math.ceil(len(comparisons) / across)
    figure = new_figure(1 + 4.5 * across, 4.6 * rows)
    grid = figure.add_gridspec(2 * rows, across, height_ratios=[3, 1] * rows)
    for index, c in enumerate(comparisons):
        row, column = divmod(index, across)
        axes = figure.add_subplot(grid[2 * row, column], ylabel=column_label(c.column, labels))
        below = figure.add_subplot(grid[2 * row + 1, column], sharex=axes)
        below.set_ylabel("data − fit")
        shown = slice(None)
        is_at_rest = c.against == "t" and not np.ptp(c.times)  # an equilibrium, in its last row
        if is_at_rest:
            shown = slice(-1, None)
            below.set(xticks=[], xlabel="in equilibrium")
            axes.errorbar(c.times[-1], c.fit[-1], c.band[-1], fmt="_", color="C3", markersize=20)
        elif c.against == "t":
            shown = slice(time_axis(below, np.sort(c.data_times), labels), None)
        else:
            below.set(
                xlabel=column_label(c.against, labels),
                xscale="log" if c.against == "frequency" else "linear",
            )
            below.grid(alpha=0.3)
        dots: dict[str, Any] = {"markersize": 4 if len(c.data) < 200 else 1.5, "rasterized": True}
        axes.plot(c.data_times, c.data, "k.", label=literal(c.experiment) or "data", **dots)
        axes.plot(c.times[shown], c.fit[shown], color="C3", label="fit")
        band: dict[str, Any] = {"color": "C3", "alpha": 0.25, "linewidth": 0}
        low, high = c.fit - c.band, c.fit + c.band
        axes.fill_between(c.times[shown], low[shown], high[shown], label="95% band", **band)
        below.fill_between(c.times[shown], -c.band[shown], c.band[shown], **band)
        below.plot(c.data_times, c.residuals, "k.", **dots)
        if (
            c.against == "t" and axes.get_xscale() == "log"
        ):  # the first steps may be decades before any measurement
            axes.set_xlim(c.data_times[c.data_times > 0].min() / 2, 1.5 * c.times[-1])
        axes.tick_params(labelbottom=False)
        axes.grid(alpha=0.3)
        legend_above(axes)
    return figure
