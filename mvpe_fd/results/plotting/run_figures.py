"""The pictures of a stored run."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ...errors import InputError, unknown_name
from ...parallel import logger
from .. import folder
from ..paraview import Arrays
from .colour_scale import Limits, Scale
from .contact_figure import contact_figure
from .derived_quantities import Quantity, further_quantities, quantities
from .field_drawing import Painter, new_figure
from .graphs import history_figure
from .labels import literal
from .oscillation_figure import oscillation_figure
from .panels import moments_figure
from .stored_run import StoredRun
from .tool_drawing import contact_window

_MOMENTS = {1: 5, 2: 4, 3: 3}  # by dimension
_ALIKE = 0.97  # a moment with a rounder time serves for a peak if it has this much of it
_SLOPE = 0.4  # with which a mode is drawn
_CANDIDATES, _MAX_FRAMES = 12, 100


@dataclass(frozen=True)
class Choices:
    """What to draw. Each is the option of `mvpe plot` of the same name."""

    fields: Mapping[str, str] = field(default_factory=dict)  # with their labels, or ""
    times: Sequence[float] = ()
    limits: Mapping[str, Limits] = field(default_factory=dict)
    window: Sequence[float] = ()
    region: str | None = None
    smooth: bool = True
    columns: Sequence[str] = ()
    x: str = "t"
    renamed: Mapping[str, str] = field(default_factory=dict)  # the labels of `columns` and `x`


def draw_run(
    run: StoredRun,
    out: Path,
    suffix: str = "png",
    choices: Choices | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Draw the history, and the tissue if fields are stored. Return the paths of the figures."""
    c = choices or Choices()
    for option, name in [("--x", c.x), *(("--columns", name) for name in c.columns)]:
        if name not in run.history:
            raise unknown_name(option, "column", name, list(run.history))
    if (c.fields or c.times or c.limits or c.window or c.region) and not run.files:
        raise InputError(f"{run.folder}: it holds no fields to draw.")
    hidden, onsets = run.round_off.columns, [onset["row"] for onset in run.onsets]
    figures = {
        "history": history_figure(
            run.history, run.labels, c.columns, c.x, c.renamed, run.stages, hidden, onsets
        )
    }
    if modes := run.modes():
        figures["modes"] = _modes_figure(run, modes[: _MOMENTS[run.labels.dimension]])
    if run.oscillations:
        drives = {name: run.drive_of(name) for name in run.stages if name in run.oscillations}
        figures["oscillation"] = oscillation_figure(run.oscillations, drives, run.labels, c.columns)
    if run.files:
        steps = _nearest_steps(run, c.times) if c.times else _default_steps(run)
        figures["tissue"] = _tissue_figure(run, steps, c)
        moments = {run.title(step): run.arrays(step) for step in steps}
        moments = {title: own for title, own in moments.items() if "contact_pressure" in own}
        if run.tools.outlines and moments and run.labels.dimension == 2:
            figures["contact"] = contact_figure(run.tools.outlines, moments, run.labels)
    files = {out / f"{name}.{suffix}": figure for name, figure in figures.items()}
    folder.write_figures(files, run.folder, overwrite)
    return list(files)


def animate(run: StoredRun, out: Path) -> None:
    """Write animation.gif, which shows the pressure, or else the motion, on one colour scale."""
    steps, ranges = _evenly_spaced(list(run.series), _MAX_FRAMES), []
    quantity = quantities(run.labels.dimension)[_usual_fields(run)[0]]
    for arrays in map(run.read, steps):
        points, values = arrays["X"] + arrays["u"], quantity.values(arrays)
        ranges += [[*points.min(axis=0), values.min()], [*points.max(axis=0), values.max()]]
    low, high = np.min(ranges, axis=0), np.max(ranges, axis=0)
    margin = 0.03 * np.where(high > low, high - low, 1)
    *box, limits = zip(low - margin, high + margin, strict=True)
    scale = Scale(run.labels(quantity.label, quantity.unit), [np.array(limits)], limits)
    painter = Painter(run.labels, run.regions, run.tools.outlines)
    painter = painter.cut_for(
        [arrays], [quantity.values(run.arrays(step)) for step in _default_steps(run)]
    )
    figure, frames = new_figure(6, 4.5), []
    figure.set_layout_engine("constrained", rect=(0, 0, 0.95, 1))
    for step in steps:
        figure.clear()
        axes = figure.add_subplot(projection="3d" if len(box) == 3 else None)
        arrays = run.read(step)
        painter.paint(axes, arrays, quantity.values(arrays), scale)
        if len(box) == 1:
            scale.label_curves(axes)
        else:
            scale.add_bar([axes], height=3.7)
        sides = zip("xyz", box if len(box) > 1 else [*box, limits], strict=False)
        axes.set(**{f"{letter}lim": pair for letter, pair in sides})
        axes.set_title(run.title(step))
        figure.savefig(picture := io.BytesIO(), dpi=100)
        frames.append(Image.open(picture).convert("RGB"))
    options: dict[str, Any] = {"duration": 125, "loop": 0, "comment": folder.mark_of(out)}
    with folder.replacing(out / "animation.gif") as path:
        frames[0].save(path, save_all=True, append_images=frames[1:], **options)


def _tissue_figure(run: StoredRun, steps: Sequence[int], choices: Choices) -> Figure:
    moments = [run.arrays(step) for step in steps]
    shown = _quantities_to_show(run, moments, choices)
    labels = {name: run.labels(own.label, own.unit) for name, own in shown.items()}
    labels |= {name: literal(label) for name, label in choices.fields.items() if label}
    if len(set(labels.values())) < len(labels):
        raise InputError("--fields: give each field a label of its own.")
    fields = {
        labels[name]: [
            own.at_corners(a, run.cell_labels) if choices.smooth else own.values(a) for a in moments
        ]
        for name, own in shown.items()
    }
    limits = {labels[name]: pair for name, pair in choices.limits.items()}

    tools, window = run.tools.outlines, None
    if choices.window:
        window = _window(choices.window, run.labels.dimension)
    elif choices.region is None:
        window = contact_window(tools, moments)
    only = None if choices.region is None else run.region(choices.region)
    painter = Painter(run.labels, run.regions, tools, window, only)
    titles = [run.title(step) for step in steps]
    return moments_figure(painter, list(zip(titles, moments, strict=True)), fields, limits)


def _modes_figure(run: StoredRun, modes: Sequence[tuple[str, Arrays]]) -> Figure:
    """Draw each mode on the shape that it would give the tissue, at a size that shows."""
    moments = []
    for title, arrays in modes:
        corners = (own[arrays["cells"]] for own in (arrays["X"], arrays["mode"]))
        edges, changes = (np.linalg.norm(own - np.roll(own, 1, 1), axis=2) for own in corners)
        size = _SLOPE / (changes / edges).max()
        moments.append((title, {**arrays, "u": arrays["u"] + size * arrays["mode"]}))
    sizes = [np.linalg.norm(arrays["mode"], axis=1) for _, arrays in modes]
    return moments_figure(Painter(run.labels, run.regions), moments, {"size of the mode": sizes})


def _quantities_to_show(
    run: StoredRun, moments: Sequence[Arrays], choices: Choices
) -> dict[str, Quantity]:
    species = further_quantities(moments[0])
    known = quantities(run.labels.dimension) | species
    stored = [name for name, own in known.items() if all(own.source in a for a in moments)]
    for option, chosen in (("--fields", choices.fields), ("--limits", choices.limits)):
        for name in chosen:
            if name not in known:
                raise unknown_name(option, "field", name, stored)
            if name not in stored:
                raise InputError(
                    f"{option}: {run.folder} does not hold {name} in full at these times."
                )
    usual = [*species, *_usual_fields(run)[: max(2, 6 - len(species))]]
    if all(np.abs(a.get("stress", np.inf)).max() < run.round_off.stress for a in moments):
        usual = [name for name in usual if name != "stress" or "p" in usual]
    usual += ["contact_pressure"] if run.labels.dimension == 3 else []
    names = [*(choices.fields or usual), *choices.limits]
    return {name: known[name] for name in names if name in stored}


def _usual_fields(run: StoredRun) -> list[str]:
    has_pressure = not {"p_min", "p_max"} <= run.round_off.columns
    return ["p"] * has_pressure + ["u", "stress", "volume_ratio"]


def _window(ends: Sequence[float], dimension: int) -> np.ndarray:
    """Return the lower and the upper corner of a window, from its ends on each axis."""
    if len(ends) != 2 * dimension or not all(0 < size < np.inf for size in np.diff(ends)[::2]):
        pairs = " ".join(f"{axis}MIN {axis}MAX" for axis in "XYZ"[:dimension])
        raise InputError(f"--window: give {pairs}, with each minimum below its maximum.")
    return np.reshape(ends, (dimension, 2)).T


def _default_steps(run: StoredRun) -> list[int]:
    """Choose the steps of most deformation and pressure range, the last, and some between."""
    steps = np.array([step for step in run.files if step or len(run.files) == 1])
    if len(run.stages) > 1:  # then their ends tell most
        stages = np.array(run.history["stage"])[steps]
        ends = steps[np.diff(stages, append=-1) != 0].tolist()
        if len(ends) > 1:
            return _evenly_spaced(ends, _MOMENTS[run.labels.dimension] + 1)
    history = {name: np.array(values)[steps] for name, values in run.history.items()}
    pressure, energy = history["p_max"] - history["p_min"], history["strain_energy"]
    candidates = {*_evenly_spaced(steps.tolist(), _CANDIDATES), int(steps[energy.argmax()])}
    candidates |= {step for step in steps.tolist() if step not in run.series}
    ranges = dict(zip(steps.tolist(), pressure, strict=True))
    deformation = cache(lambda step: run.read(step)["u"].var(axis=0).sum() ** 0.5)
    chosen = {int(steps[-1])}
    for size, among in (
        (deformation, sorted(candidates, reverse=True)),
        (ranges.__getitem__, ranges),
    ):
        peak = max(among, key=size)
        near = _roundest_first(run, steps[abs(steps - peak) <= steps[-1] / 10], peak)
        chosen.add(next(step for step in near if size(step) >= _ALIKE * size(peak)))
    while len(chosen) < min(_MOMENTS[run.labels.dimension], len(steps)):
        gaps = abs(steps[:, None] - [0, *chosen]).min(axis=1)
        middle = steps[gaps.argmax()]
        chosen.add(_roundest_first(run, steps[abs(steps - middle) <= gaps.max() / 2], middle)[0])
    return sorted(chosen)


def _roundest_first(run: StoredRun, steps: np.ndarray, wanted: int) -> list[int]:
    """Sort steps by the number of digits in their times, and then by their distance from one."""

    def digits(step: int) -> float:
        text = np.format_float_scientific(run.times[step], 9, trim="-").partition("e")[0]
        return len(text) - 0.5 * text.endswith("5")

    return sorted(steps.tolist(), key=lambda step: (digits(step), abs(step - wanted)))


def _nearest_steps(run: StoredRun, times: Sequence[float]) -> list[int]:
    steps = np.array(list(run.files))
    steps = steps[::-1]  # a time that has several rows means the last of them
    nearest = [int(steps[abs(run.times[steps] - t).argmin()]) for t in times]
    for t, found in zip(times, run.times[nearest], strict=True):
        if not np.isclose(t, found, rtol=1e-6, atol=0):
            logger.warning(f"--times: no fields are stored at t = {t:g}; t = {found:g} is drawn.")
    return list(dict.fromkeys(nearest))


def _evenly_spaced(steps: Sequence[int], count: int) -> list[int]:
    return [steps[i] for i in np.unique(np.linspace(0, len(steps) - 1, count).round().astype(int))]
