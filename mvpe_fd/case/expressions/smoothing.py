"""Takes the noise out of a long table, so that adaptive steps need not follow it."""

import dataclasses
from functools import lru_cache

import numpy as np

from .lookup_tables import SHORT, LookupTable

_WINDOW = 51  # rows, over which the noise is measured
_MEDIAN_OF_NOISE = 0.6745 * 20**0.5  # the median size of a third difference of unit noise


@lru_cache(maxsize=16)
def without_noise(table: LookupTable, tolerance: float) -> LookupTable:
    """Return the table, smoothed by as much as its noise if that is well within the tolerance.

    No value moves by more than the tolerance times the table's range.
    """
    x, y, allowed = table.x, table.y, tolerance * np.ptp(table.y)
    if len(x) <= SHORT or table.jumps or not allowed:
        return table
    from scipy.interpolate import splev, splrep  # slow to import
    from scipy.ndimage import median_filter

    thirds = np.pad(np.diff(y, 3), (1, 2), "edge")
    noise = median_filter(abs(thirds), _WINDOW) / _MEDIAN_OF_NOISE  # a corner does not count
    # Those of noise change their sign in three rows of four, and those of a curve seldom do.
    is_noisy = np.mean(thirds[1:] * thirds[:-1] < 0) > 0.3
    if not (is_noisy and 1e-4 * allowed < np.median(noise) < allowed / 4):
        return table
    weights = 1 / noise.clip(min=1e-3 * np.median(noise))
    spline, *_ = splrep(x, y, weights, s=1.3 * len(x), full_output=True)
    smooth = np.clip(splev(x, spline), y - allowed, y + allowed).clip(y.min(), y.max())
    return dataclasses.replace(table, y=smooth)
