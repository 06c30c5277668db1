"""Plots of histories, sweeps, sensitivities and fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..inputs.columns import KINDS, Columns
from ..inputs.measurements import Measurements
from ..inputs.schema import is_number
from ..meshes.simplices import Geometry
from .pictures import new_figure, panels

History = Mapping[str, Sequence[float]]


def literal(text: str) -> str:
    """A user's name as Matplotlib must get it: `$` starts maths, and `_` hides a legend entry."""
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def history_figure(history: History, columns: Columns) -> Figure:
    groups: dict[str, dict[str, Any]] = {}
    for kind in KINDS:
        curves = {name: history[name] for name in history if columns[name].kind == kind}
        if kind.is_relative:
            relative = {name: np.divide(values, values[0]) for name, values in curves.items()}
            groups[f"{kind.label} / initial {kind.label}"] = relative
        else:
            groups[kind.label] = curves
    groups = dict([(label, curves) for label, curves in groups.items() if curves][:4])
    figure = new_figure(10, 6.5)
    for axes, (label, curves) in zip(figure.subplots(2, 2).flat, groups.items(), strict=True):
        for name, values in curves.items():
            axes.plot(history["t"], values, marker="." * (len(values) < 30), label=literal(name))
        axes.set(xlabel="$t$", ylabel=label)
        axes.ticklabel_format(useOffset=False, axis="y")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    return figure


def sweep_figure(key: str, curves: Mapping[str, Sequence[Any]]) -> Figure:
    """`curves` holds (value, tv, slope) for each setting of the other swept keys."""
    figure = new_figure(6 + 2 * (len(curves) > 1), 4)
    axes = figure.add_subplot()
    for index, (label, points) in enumerate(curves.items()):
        style: dict[str, Any] = {"color": f"C{index}", "label": literal(label) or "forward runs"}
        if all(is_number(point[0]) for point in points):
            draw_sweep(axes, points, slopes_label="adjoint slopes" * (index == 0), **style)
        else:
            values, heights, _ = zip(*points, strict=True)
            axes.plot([literal(str(value)) for value in values], heights, "o", **style)
    axes.set(xlabel=literal(key), ylabel="total variation of the pressure")
    axes.grid(alpha=0.3)
    if len(curves) > 1:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def draw_sweep(
    axes: Any,
    points: Sequence[Any],
    color: str = "C0",
    label: str = "forward runs",
    slopes_label: str = "adjoint slopes",
) -> None:
    """tv against the value, with each adjoint slope as a short tangent."""
    x, tv, slopes = np.array(sorted(point[:3] for point in points), dtype=float).T
    positive = x[x > 0]
    if x.min() >= 0 and len(positive) > 1 and positive[-1] > 30 * positive[0]:
        axes.set_xscale("log") if x.min() > 0 else axes.set_xscale("symlog", linthresh=positive[0])
    axes.plot(x, tv, "o-", color=color, linewidth=0.8, label=label)
    scale = axes.xaxis.get_transform()
    reach, rise = 0.05 * (np.ptp(scale.transform(x)) or abs(x[0])), np.ptp(np.nan_to_num(tv))
    for value, height, slope in zip(x, tv, slopes, strict=True):
        if np.isfinite(slope):
            # Straight on the page, whatever the scale of the axis.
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
    bars = axes.barh(
        [literal(key) for key in relative], values, color=np.where(values > 0, "C3", "C0")
    )
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize="small")
    axes.axvline(0, color="k", linewidth=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    axes.set_xlabel(f"% change of {literal(of)} per % change of the parameter")
    return figure


def maps_figure(of: str, geometry: Geometry, maps: Mapping[str, np.ndarray]) -> Figure:
    """L2 gradients per cell, on the initial mesh."""
    focus = np.zeros(len(geometry.points))
    np.maximum.at(focus, geometry.cells, abs(next(iter(maps.values())))[:, None])
    arrays = {"X": geometry.points, "cells": geometry.cells, "u": 0 * geometry.points, "p": focus}
    fields = {f"gradient by {name}, per volume": values for name, values in maps.items()}
    return panels(arrays, fields, f"Where each coefficient matters to {of}")


def fit_figure(history: History, data: Measurements) -> Figure:
    columns = min(len(data.values), 3)
    rows = -(-len(data.values) // columns)
    figure = new_figure(1 + 4 * columns, 3.5 * rows)
    for index, (name, values) in enumerate(data.values.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.errorbar(data.t, values, data.deviations.get(name), fmt="k.", label="data")
        axes.plot(history["t"], history[name], color="C3", label="fit")
        axes.set(xlabel="$t$", ylabel=literal(name))
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
