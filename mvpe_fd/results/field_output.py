"""The VTU files of a run: the ParaView series, and the extra steps that tissue.png shows."""

from pathlib import Path

from ..case.output_times import is_thinned, wants_frame
from ..parallel import Rows, on_root, spread, warn
from ..stepping.driver import Snapshot, TimeLoop
from . import paraview
from .tool_surfaces import ToolSurfaces
from .vtu_writer import Grid


class FieldOutput:
    """The writer of a run's fields: into fields/ if `series` is set, and a few into moments/."""

    def __init__(self, time_loop: TimeLoop, out: Path, series: bool) -> None:
        self._time_loop, self._model, self._out = time_loop, time_loop.model, out
        self._series, self._output = series, self._model.problem.output
        # Compression costs more than a small step, so it is used only when output is thinned.
        self._grid = Grid(self._model.geometry, self._model.comm, is_thinned(self._output))
        self._tools = ToolSurfaces.of(self._model.meshed)
        self._previous_time = 0.0
        self._last_in_series = -1
        self._peak: tuple[float, Snapshot] | None = None
        self._stored_peak: int | None = None

    def resume(self, snapshot: Snapshot) -> None:
        """Continue from a snapshot. Any later frames must have been deleted already."""
        steps = on_root(self._model.comm, lambda: list(paraview.stored_steps(self._out, "fields")))
        if self._series and not is_thinned(self._output) and len(steps) <= snapshot.step:
            warn(self._model.comm, "The ParaView series lacks steps that were run without frames.")
        self._last_in_series = max(steps, default=-1)
        self._track_peak(snapshot)

    def add(self, snapshot: Snapshot) -> None:
        t = snapshot.level.t
        is_wanted = snapshot.step == 0 or wants_frame(self._output, self._previous_time, t)
        self._track_peak(snapshot)
        if self._series and is_wanted:
            self._extend_series(snapshot)

    def keep_peak(self, now: Snapshot) -> None:
        """Write the step of largest deformation before `now`, which a resumed run would miss."""
        if self._peak and self._peak[1].step not in (0, now.step, self._stored_peak):
            peak, earlier = self._peak[1], self._stored_peak
            self._write(peak, "moments")
            if earlier is not None:
                on_root(self._model.comm, paraview.step_path(self._out, earlier, "moments").unlink)
            self._stored_peak = peak.step

    def close(self, last: Snapshot) -> None:
        self.keep_peak(last)
        if not self._series:
            self._write(last, "moments")
        elif self._last_in_series < last.step:
            self._extend_series(last)

    def _track_peak(self, snapshot: Snapshot) -> None:
        size = spread(self._model.comm, self._model.spaces.at_nodes("u", snapshot.level.state))
        if not self._peak or size >= self._peak[0]:
            self._peak = size, snapshot._replace(restart=None)
        self._previous_time = snapshot.level.t

    def _extend_series(self, snapshot: Snapshot) -> None:
        self._write(snapshot, "fields")
        step, t = snapshot.step, snapshot.level.t
        on_root(self._model.comm, lambda: paraview.extend_series(self._out, step, t))
        if self._tools.outlines:
            on_root(self._model.comm, lambda: self._tools.write(self._out, step, snapshot.measures))
        self._last_in_series = step

    def _write(self, snapshot: Snapshot, kind: str) -> None:
        spaces, cells = self._model.spaces, self._model.domain.own_cells
        derived = self._time_loop.derived(snapshot.level)
        at_vertices: dict[str, Rows] = {}
        if self._tools.outlines:
            at_vertices["contact_pressure"] = self._model.contact_pressure(snapshot.level)
        in_cells = {name: Rows(cells, values) for name, values in derived.items()}
        for name, field in spaces.fields.items():
            if field.is_result:
                arrays = at_vertices if field.is_continuous else in_cells
                arrays[field.array] = spaces.plain_rows(name, snapshot.level.state)
        self._grid.write(paraview.step_path(self._out, snapshot.step, kind), at_vertices, in_cells)
