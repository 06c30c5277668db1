"""Reading the results in a run's folder for drawing, whichever release wrote them."""

import contextlib
import json
import tomllib
from collections.abc import Iterator
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np

from ... import migrations
from ...case.case_file import load_case
from ...case.columns import KINDS, Kind
from ...case.quantities import Unit
from ...case.sections import Units
from ...data.text import read_text
from ...errors import InputError, unknown_name
from ...mesh.geometry import labels_of
from .. import csv_tables, paraview
from ..folder import read_onsets
from ..round_off import RoundOff
from ..tool_surfaces import ToolSurfaces
from .labels import Labels, literal


class StoredRun:
    """A run's history and fields. `files` maps each stored step to its most complete file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if not (folder / "history.csv").is_file():
            raise InputError(f"{folder}: it holds no history.csv. Give the folder of a run.")
        with _reading(folder / "history.csv"):
            self.history = csv_tables.read_history(folder / "history.csv")
            self.times = np.array(self.history["t"])
        self.series = paraview.stored_steps(folder, "fields")
        ends = [path for name in ("last_good.npz", "final.npz") if (path := folder / name).exists()]
        files = {len(self.times) - 1: path for path in ends}
        files |= paraview.stored_steps(folder, "moments") | self.series
        self.files = {step: files[step] for step in sorted(files) if step < len(self.times)}
        self.arrays = cache(self.read)

    def read(self, step: int) -> dict[str, np.ndarray]:
        with _reading(path := self.files[step]):
            arrays = paraview.read_vtu(path) if path.suffix == ".vtu" else dict(np.load(path))
        stress = arrays.get("stress", np.zeros(0))  # a user's law may give none out of the plane
        if np.isnan(stress).any() or migrations.has_a_false_stress(stress, self._run_json):
            del arrays["stress"]
        if self.tools.outlines:
            row = {name: values[step] for name, values in self.history.items()}
            arrays["travels"] = np.array([outline.travel(row) for outline in self.tools.outlines])
        return arrays

    @cached_property
    def tools(self) -> ToolSurfaces:
        with _reading(self.folder / "run.json"):
            return ToolSurfaces.from_data(self._run_json.get("tools", []))

    @cached_property
    def labels(self) -> Labels:
        stated = self._resolved
        with _reading(self.folder / "resolved.toml"):
            units = Units(**stated.get("units", {}))
        dimension = self.arrays(max(self.files))["X"].shape[1] if self.files else 0
        dimension = dimension or len(stated.get("mesh", {}).get("cells", "xyz"))
        is_axisymmetric = self._run_json.get("axisymmetric", False)
        return Labels(units, dimension, self._kinds(stated, dimension), is_axisymmetric)

    @cached_property
    def stages(self) -> list[str]:
        """The names of the stages, if there are any."""
        return list(self._resolved.get("stages", ()))

    @cached_property
    def oscillations(self) -> dict[str, dict[str, np.ndarray]]:
        with _reading(self.folder / "oscillation.*.csv"):
            return csv_tables.read_oscillations(self.folder)

    @cached_property
    def onsets(self) -> list[dict]:
        """The entries of buckling.json, each with its "row" of the history, which is not whole."""
        with _reading(self.folder / "buckling.json"):
            onsets = read_onsets(self.folder)
            stages = np.array(self.history.get("stage", 0 * self.times))
            for onset in onsets:
                number = self.stages.index(onset["stage"]) + 1 if self.stages else 0
                first = max(np.count_nonzero(stages < number) - 1, 0)
                rows = np.arange(len(stages))[first : np.count_nonzero(stages <= number)]
                onset["row"] = np.interp(onset["t"], self.times[rows], rows)
        return onsets

    def modes(self) -> list[tuple[str, dict[str, np.ndarray]]]:
        """Return the title and the arrays of each onset whose mode is stored."""
        found = []
        for number, onset in enumerate(self.onsets, 1):
            if (path := paraview.mode_path(self.folder, number)).exists():
                with _reading(path):
                    title = f"onset {number}: {self.labels.moment(onset['t'])}"
                    title += f", {literal(onset['stage'])}" if "stage" in onset else ""
                    found.append((title, paraview.read_vtu(path)))
        return found

    def drive_of(self, stage: str) -> str:
        return self._resolved["stages"][stage]["drive"]

    def title(self, step: int) -> str:
        """Return the time of a step, after the name of its stage."""
        stage = (
            f"{self.stages[int(self.history['stage'][step]) - 1]}: " if self.stages and step else ""
        )
        return literal(stage) + self.labels.moment(self.times[step])

    @cached_property
    def _resolved(self) -> dict:
        with _reading(path := self.folder / "resolved.toml"):
            return tomllib.loads(read_text(path)) if path.exists() else {}

    @cached_property
    def regions(self) -> list[np.ndarray]:
        """A mask of cells for each region."""
        if (path := self.folder / "regions.npz").exists():
            with _reading(path):
                return [mask for name, mask in np.load(path).items() if name != "labels"]
        case = partial(load_case, self.folder / "resolved.toml")
        return migrations.regions_of_format_1(case, len(self.arrays(max(self.files))["cells"]))

    @cached_property
    def cell_labels(self) -> np.ndarray:
        """A number for each cell, which is equal for those of the same regions."""
        with _reading(path := self.folder / "regions.npz"):
            if path.exists() and "labels" in (stored := np.load(path)):
                return stored["labels"]
        return labels_of(self.regions, len(self.arrays(max(self.files))["cells"]))

    @cached_property
    def round_off(self) -> RoundOff:
        with _reading(self.folder / "run.json"):
            return RoundOff(self.history, self.labels.kinds, self._run_json.get("scales"))

    def region(self, name: str) -> np.ndarray:
        """Return the mask of one region's cells."""
        names = [c.removeprefix("volume.") for c in self.history if c.startswith("volume.")]
        masks = dict(zip(names, self.regions, strict=False))
        if name not in masks:
            raise unknown_name("--region", "region", name, masks)
        return masks[name]

    @cached_property
    def _run_json(self) -> dict:
        with _reading(path := self.folder / "run.json"):
            return dict(json.loads(read_text(path))) if path.exists() else {}

    def _kinds(self, stated: dict, dimension: int) -> dict[str, Kind]:
        if (named := self._run_json.get("kinds")) is not None:
            known = {kind.label: kind for kind in KINDS}
            return {name: known.get(label, Kind(label, Unit())) for name, label in named.items()}
        return migrations.kinds_of_format_1(stated, dimension)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # meshio raises anything
        raise InputError(f"{path} is damaged ({error or type(error).__name__}).") from None
