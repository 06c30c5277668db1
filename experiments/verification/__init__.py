"""Problems with an independent answer. Each function returns the error at one resolution."""

import numpy as np


def order(sizes: list[float], errors: list[float]) -> float:
    """The convergence order between the last two resolutions."""
    return float(np.log(errors[-2] / errors[-1]) / np.log(sizes[-2] / sizes[-1]))
