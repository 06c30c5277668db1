"""The pictures of a stored run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..errors import InputError, unknown_name
from ..parallel import logger
from ..storage import folder
from .contact_figure import contact_figure
from .derived_quantities import quantities, species_quantities
from .field_drawing import Painter, Scale, moments_figure, new_figure
from .graphs import history_figure
from .stored_run import StoredRun
from .tool_drawing import contact_window

_USUAL_FIELDS = ("p", "u", "stress", "volume_ratio")
_MOMENTS = {1: 5, 2: 4, 3: 3}  # by dimension
_CANDIDATES, _MAX_FRAMES = 12, 100


def draw_run(
    run: StoredRun,
    out: Path,
    suffix: str = "png",
    fields: Sequence[str] = (),
    columns: Sequence[str] = (),
    times: Sequence[float] = (),
) -> list[Path]:
    """Draw the history, and the tissue if fields are stored. Return the paths of the figures."""
    for name in columns:
        if name not in run.history or name == "t":
            raise unknown_name("--columns", "column", name, list(run.history)[1:])
    if (fields or times) and not run.files:
        raise InputError(f"{run.folder}: it holds no fields to draw.")
    figures = {"history": history_figure(run.history, run.labels, columns)}
    if run.files:
        steps = _nearest_steps(run, times) if times else _default_steps(run)
        figures["tissue"] = _tissue_figure(run, steps, fields)
        moments = {run.labels.moment(run.times[step]): run.arrays(step) for step in steps}
        has_pressure = all("contact_pressure" in arrays for arrays in moments.values())
        if run.tools.outlines and has_pressure and run.labels.dimension == 2:
            figures["contact"] = contact_figure(run.tools.outlines, moments, run.labels)
    for name, figure in figures.items():
        folder.write_figure(out / f"{name}.{suffix}", figure)
    return [out / f"{name}.{suffix}" for name in figures]


def animate(run: StoredRun, out: Path) -> None:
    """Write animation.gif, which shows the pressure on the moving tissue on one colour scale."""
    from matplotlib.animation import PillowWriter

    steps, ranges = _evenly_spaced(list(run.series), _MAX_FRAMES), []
    for arrays in map(run.read, steps):
        both = np.column_stack([arrays["X"] + arrays["u"], arrays["p"]])
        ranges += [both.min(axis=0), both.max(axis=0)]
    low, high = np.min(ranges, axis=0), np.max(ranges, axis=0)
    margin = 0.03 * np.where(high > low, high - low, 1)
    *box, limits = zip(low - margin, high + margin, strict=True)
    quantity = quantities(len(box))["p"]
    scale = Scale(run.labels(quantity.label, quantity.unit), [np.array(limits)], limits)
    painter = Painter(run.labels, run.regions, arrays["p"], run.tools.outlines)
    figure, writer = new_figure(6, 4.5), PillowWriter(fps=8)
    figure.set_layout_engine("constrained", rect=(0, 0, 0.95, 1))
    with folder.replacing(out / "animation.gif") as path, writer.saving(figure, path, dpi=100):
        for step in steps:
            figure.clear()
            axes = figure.add_subplot(projection="3d" if len(box) == 3 else None)
            arrays = run.read(step)
            painter.paint(axes, arrays, arrays["p"], scale)
            scale.add_colour_bar(axes)
            sides = zip("xyz", box if len(box) > 1 else [*box, limits], strict=False)
            axes.set(**{f"{letter}lim": pair for letter, pair in sides})
            axes.set_title(run.labels.moment(run.times[step]))
            writer.grab_frame()


def _tissue_figure(run: StoredRun, steps: Sequence[int], chosen: Sequence[str]) -> Figure:
    known, moments = quantities(run.labels.dimension), [run.arrays(step) for step in steps]
    species = species_quantities(moments[0])
    known |= species
    stored = [
        name for name, quantity in known.items() if all(quantity.source in a for a in moments)
    ]
    for name in chosen:
        if name in known and name not in stored:
            raise InputError(f"--fields: {run.folder} does not hold {name} in full at these times.")
        if name not in known:
            raise unknown_name("--fields", "field", name, stored)
    usual = [*species, *_USUAL_FIELDS[: max(2, 6 - len(species))]]
    usual += ["contact_pressure"] if run.labels.dimension == 3 else []
    shown = [known[name] for name in chosen or usual if name in stored]
    fields = {run.labels(v.label, v.unit): [v.values(arrays) for arrays in moments] for v in shown}
    focus, tools = max((a["p"] for a in moments), key=np.ptp), run.tools.outlines
    painter = Painter(run.labels, run.regions, focus, tools, contact_window(tools, moments))
    titles = [run.labels.moment(run.times[step]) for step in steps]
    return moments_figure(painter, list(zip(titles, moments, strict=True)), fields)


def _default_steps(run: StoredRun) -> list[int]:
    """Choose the steps of most deformation and pressure range, the last, and some between."""
    steps = np.array([step for step in run.files if step or len(run.files) == 1])
    history = {name: np.array(values)[steps] for name, values in run.history.items()}
    pressure, energy = history["p_max"] - history["p_min"], history["strain_energy"]
    candidates = {*_evenly_spaced(steps.tolist(), _CANDIDATES), int(steps[energy.argmax()])}
    candidates |= {step for step in steps.tolist() if step not in run.series}
    peak = max(sorted(candidates, reverse=True), key=lambda s: run.read(s)["u"].var(axis=0).sum())
    chosen = {peak, int(steps[-1]), int(steps[pressure.argmax()])}
    while len(chosen) < min(_MOMENTS[run.labels.dimension], len(steps)):
        chosen.add(int(steps[abs(steps[:, None] - [0, *chosen]).min(axis=1).argmax()]))
    return sorted(chosen)


def _nearest_steps(run: StoredRun, times: Sequence[float]) -> list[int]:
    steps = np.array(list(run.files))
    nearest = [int(steps[abs(run.times[steps] - t).argmin()]) for t in times]
    for t, found in zip(times, run.times[nearest], strict=True):
        if not np.isclose(t, found, rtol=1e-6, atol=0):
            logger.warning(f"--times: no fields are stored at t = {t:g}; t = {found:g} is drawn.")
    return list(dict.fromkeys(nearest))


def _evenly_spaced(steps: Sequence[int], count: int) -> list[int]:
    return [steps[i] for i in np.unique(np.linspace(0, len(steps) - 1, count).round().astype(int))]
