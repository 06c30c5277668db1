"""The VTU files of a run: the ParaView series, and the extra steps that tissue.png shows."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path

from ..case.output_times import wants_frame
from ..mesh.geometry import labels_of
from ..model.protocol import Protocol
from ..parallel import on_root, spread
from ..stepping.driver import Accepted
from . import paraview
from .tool_surfaces import ToolSurfaces
from .vtu_writer import Grid


class FieldOutput:
    """The writer of a run's fields: into fields/ if `series` is set, and a few into moments/."""

    def __init__(self, protocol: Protocol, out: Path, series: bool) -> None:
        self._models, self._comm, self._out = protocol.models, protocol.comm, out
        self._series, self._output = series, protocol.problem.output
        self._grid = cache(self._grid_of)
        self._tools = ToolSurfaces.of(protocol.meshed)
        self._previous_time = 0.0
        self._last_in_series = -1
        self._peak: tuple[float, Accepted] | None = None
        self._stored_peak: int | None = None

    def resume(self, accepted: Accepted) -> None:
        """Continue from a state. Any later frames must have been deleted already."""
        steps = on_root(self._comm, lambda: list(paraview.stored_steps(self._out, "fields")))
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
        is_an_end = accepted.number == 0 or (accepted.ends_its_stage and len(self._models) > 1)
        is_wanted = is_an_end or wants_frame(self._output, self._previous_time, accepted.t)
        self._track_peak(accepted)
        if self._series and is_wanted:
            self._extend_series(accepted)
        elif accepted.number and is_an_end:
            self._write(accepted, "moments")

    def keep_peak(self, now: Accepted) -> None:
        """Write the step of largest deformation before `now`, which a resumed run would miss."""
        if self._peak and self._peak[1].number not in (0, now.number, self._stored_peak):
            peak, earlier = self._peak[1], self._stored_peak
            self._write(peak, "moments")
            if earlier is not None:
                on_root(self._comm, paraview.step_path(self._out, earlier, "moments").unlink)
            self._stored_peak = None if peak.ends_its_stage else peak.number  # which stays

    def close(self, last: Accepted) -> None:
        self.keep_peak(last)
        if not self._series:
            self._write(last, "moments")
        elif self._last_in_series < last.number:
            self._extend_series(last)

    def _track_peak(self, accepted: Accepted) -> None:
        size = spread(
            self._comm, self._models[accepted.stage].spaces.at_nodes("u", accepted.level.state)
        )
        if not self._peak or size >= self._peak[0]:
            self._peak = size, accepted._replace(restart=None)
        self._previous_time = accepted.t

    def _extend_series(self, accepted: Accepted) -> None:
        self._write(accepted, "fields")
        step, t = accepted.number, accepted.t
        on_root(self._comm, lambda: paraview.extend_series(self._out, step, t))
        if self._tools.outlines:
            on_root(self._comm, lambda: self._tools.write(self._out, step, accepted.measures))
        self._last_in_series = step

    def _write(self, accepted: Accepted, kind: str) -> None:
        arrays, level = self._models[accepted.stage].arrays, accepted.level
        at_vertices, in_cells = (
            arrays.at_vertices(level),
            arrays.derived(level) | arrays.in_cells(level),
        )
        corners = arrays.corner_pressures(level) if arrays.has_jumps else None
        path = paraview.step_path(self._out, accepted.number, kind)
        self._grid(accepted.stage).write(path, at_vertices, in_cells, corners)

    def _grid_of(self, stage: int) -> Grid:
        model = self._models[stage]
        masks = list(model.meshed.parts) if self._output.smooth else []
        if model.arrays.has_jumps:
            colours = model.meshed.interfaces.colours
            masks += [colours == colour for colour in range(colours.max() + 1)][::-1]
        labels = labels_of(masks, len(model.geometry.cells))
        return Grid(model.geometry, model.comm, self._output, labels)
