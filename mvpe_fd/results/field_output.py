"""The VTU files of a run: the ParaView series, and the extra steps that tissue.png shows."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from ..case.output_times import is_thinned, wants_frame
from ..model.model import Model
from ..parallel import on_root, spread
from ..stepping.driver import Accepted
from . import paraview
from .tool_surfaces import ToolSurfaces
from .vtu_writer import Grid


class FieldOutput:
    """The writer of a run's fields: into fields/ if `series` is set, and a few into moments/."""

    def __init__(self, model: Model, out: Path, series: bool) -> None:
        self._model, self._out = model, out
        self._series, self._output = series, self._model.problem.output
        # Compression costs more than a small step, so it is used only when output is thinned.
        colours = model.meshed.interfaces.colours if model.arrays.has_jumps else None
        self._grid = Grid(model.geometry, model.comm, is_thinned(self._output), colours)
        self._tools = ToolSurfaces.of(self._model.meshed)
        self._previous_time = 0.0
        self._last_in_series = -1
        self._peak: tuple[float, Accepted] | None = None
        self._stored_peak: int | None = None

    def resume(self, accepted: Accepted) -> None:
        """Continue from a state. Any later frames must have been deleted already."""
        steps = on_root(self._model.comm, lambda: list(paraview.stored_steps(self._out, "fields")))
        self._last_in_series = max(steps, default=-1)
        self._track_peak(accepted)

    def missing_frames(self, times: Sequence[float]) -> str:
        """Return a sentence on the frames that the series lacks, if any. Call it on one rank."""
        pairs = enumerate(pairwise(times), 1)
        wanted = {0, *(step for step, pair in pairs if wants_frame(self._output, *pair))}
        missing = wanted.difference(paraview.stored_steps(self._out, "fields"))
        if not (self._series and missing):
            return ""
        return (
            f"The ParaView series lacks {len(missing)} of its {len(wanted)} frames, the first at "
            f"t = {times[min(missing)]:g}. To get them, run again with --overwrite."
        )

    def add(self, accepted: Accepted) -> None:
        t = accepted.level.t
        is_wanted = accepted.number == 0 or wants_frame(self._output, self._previous_time, t)
        self._track_peak(accepted)
        if self._series and is_wanted:
            self._extend_series(accepted)

    def keep_peak(self, now: Accepted) -> None:
        """Write the step of largest deformation before `now`, which a resumed run would miss."""
        if self._peak and self._peak[1].number not in (0, now.number, self._stored_peak):
            peak, earlier = self._peak[1], self._stored_peak
            self._write(peak, "moments")
            if earlier is not None:
                on_root(self._model.comm, paraview.step_path(self._out, earlier, "moments").unlink)
            self._stored_peak = peak.number

    def close(self, last: Accepted) -> None:
        self.keep_peak(last)
        if not self._series:
            self._write(last, "moments")
        elif self._last_in_series < last.number:
            self._extend_series(last)

    def _track_peak(self, accepted: Accepted) -> None:
        size = spread(self._model.comm, self._model.spaces.at_nodes("u", accepted.level.state))
        if not self._peak or size >= self._peak[0]:
            self._peak = size, accepted._replace(restart=None)
        self._previous_time = accepted.level.t

    def _extend_series(self, accepted: Accepted) -> None:
        self._write(accepted, "fields")
        step, t = accepted.number, accepted.level.t
        on_root(self._model.comm, lambda: paraview.extend_series(self._out, step, t))
        if self._tools.outlines:
            on_root(self._model.comm, lambda: self._tools.write(self._out, step, accepted.measures))
        self._last_in_series = step

    def _write(self, accepted: Accepted, kind: str) -> None:
        arrays, level = self._model.arrays, accepted.level
        at_vertices, in_cells = (
            arrays.at_vertices(level),
            arrays.derived(level) | arrays.in_cells(level),
        )
        corners = arrays.corner_pressures(level) if arrays.has_jumps else None
        path = paraview.step_path(self._out, accepted.number, kind)
        self._grid.write(path, at_vertices, in_cells, corners)
