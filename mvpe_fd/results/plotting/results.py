"""A run's folder, loaded for a script."""

import os
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..smoothing import CELL_LABELS
from .stored_run import StoredRun


class Results:
    """The results of a run, from its folder. It needs no Firedrake, and reads those of any release.

    Parameters
    ----------
    folder : path
        What `mvpe run` or `run` has written, even if the run is unfinished.

    Attributes
    ----------
    history : dict
        Each column of history.csv as an array. `pandas.DataFrame` accepts it.
    times : array
        The times at which fields were stored.
    oscillations : dict
        The table of each oscillation, by the name of its stage.

    Examples
    --------
    >>> state = mv.run(mv.load_case("paper", {"time.end": 0.2}), "loaded", plots=False)
    >>> results = mv.Results("loaded")
    >>> results.history["t"].tolist(), results.arrays(0.1)["p"].shape
    ([0.0, 0.1, 0.2], (441,))
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._run = StoredRun(Path(folder))
        self.history = {name: np.array(values) for name, values in self._run.history.items()}
        self.oscillations = self._run.oscillations
        self.times = self.history["t"][list(self._run.files)]

    def __repr__(self) -> str:
        rows, frames = len(self.history["t"]), len(self.times)
        return f"<Results in {self._run.folder}: {rows} rows, and fields at {frames} times>"

    def arrays(self, t: float | None = None) -> dict[str, np.ndarray]:
        """Return the fields at one of the `times`, by default the last, with that time as "t"."""
        if not len(self.times):
            raise InputError(f"{self._run.folder}: it holds no fields yet.")
        index = len(self.times) - 1 - (0 if t is None else int(abs(self.times - t)[::-1].argmin()))
        nearest = float(self.times[index])
        if t is not None and not np.isclose(nearest, t, rtol=1e-9, atol=0):
            raise InputError(f"t: no fields were stored at {t:g}. The nearest are at {nearest!r}.")
        more = {"t": np.array(nearest), CELL_LABELS: self._run.cell_labels}
        return self._run.read(list(self._run.files)[index]) | more
