"""GMRES for (I − s A) x = b, with a real A and b and several complex shifts s.

The Krylov space of A and b is real, and the same for all shifts. So one real product with A in each
iteration serves them all, which neither PETSc nor SciPy makes use of.
"""

from collections.abc import Callable

import numpy as np

from ..errors import SimulationError
from ..parallel import Comm, total

_MOST_ITERATIONS = 300


def solve_shifted(
    A: Callable[[np.ndarray], np.ndarray],
    b: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    tolerance: float,
    comm: Comm,
) -> list[np.ndarray]:
    """Return x for each shift. The residual's norm counts each entry with one of the `weights`."""

    def products(vectors: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        weighted = weights**2 * other
        return total(comm, np.array([vector @ weighted for vector in vectors]))

    size = np.sqrt(products([b], b)[0])
    if not size:
        return [b + 0j for _ in shifts]
    basis, H = [b / size], np.zeros((_MOST_ITERATIONS + 1, _MOST_ITERATIONS))
    for k in range(1, _MOST_ITERATIONS + 1):
        new = A(basis[-1])
        for _ in range(2):  # Gram and Schmidt, twice against round-off
            H[:k, k - 1] += (parts := products(basis, new))
            new = new - sum(part * vector for part, vector in zip(parts, basis, strict=True))
        H[k, k - 1] = np.sqrt(products([new], new)[0]) or 1e-100
        basis.append(new / H[k, k - 1])
        first, hessenberg = np.eye(k + 1)[0], H[: k + 1, :k]
        matrices = [np.eye(k + 1, k) - shift * hessenberg for shift in shifts]
        found = [np.linalg.lstsq(matrix, first, rcond=None)[0] for matrix in matrices]
        if all(
            np.linalg.norm(M @ y - first) <= tolerance for M, y in zip(matrices, found, strict=True)
        ):
            # As b + s A x, which also gets the entries right that have no weight.
            of_A = [shift * size * hessenberg @ y for shift, y in zip(shifts, found, strict=True)]
            return [b + sum(c * v for c, v in zip(own, basis, strict=True)) for own in of_A]
    raise SimulationError(
        "the response has not converged. A frequency may lie on a resonance that nothing damps, or "
        "above very many. Give the tissue some viscosity, or choose lower frequencies."
    )
