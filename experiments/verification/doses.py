"""A dose of a drug that is cleared at a constant rate, with its closed forms."""

import math

import mvpe_fd as mv

END, K = 14, 0.02
TIMES = ["parameters.t1", "parameters.width"]
SHAPES = {"pulse": "exp(-((t - t1) / width)^2)", "switch": "t1 < t < t1 + width"}


def dosed(shape: str, changes: dict | None = None) -> mv.Problem:
    """The column `left` is what remains of the drug."""
    problem = mv.Problem(
        mesh=mv.Box([2]),
        material=mv.Material(mu=1, lambda_=1, kappa=math.inf),
        boundary={"left": mv.Boundary(velocity=[0])},
        parameters={"t1": 2, "width": 0.2, "k": K, "size": 1, "shape": SHAPES[shape]},
        species={"drug": mv.Species(reaction="size * shape - k * drug")},
        measures={"left": mv.Measure(mean="drug")},
        time=mv.Time(end=END, tolerance=1e-2),
    )
    return problem.replace(changes or {})


def exact(shape: str, of: str, t1: complex = 2, width: complex = 0.2) -> complex:
    """Return "left" or "integral.left" at the end."""
    if shape == "pulse":
        given = math.sqrt(math.pi) * width
        left = given * math.e ** ((K * width / 2) ** 2 - K * (END - t1))
    else:
        given = width
        left = (math.e ** (K * width) - 1) / K * math.e ** (-K * (END - t1))
    return left if of == "left" else (given - left) / K


def slopes(shape: str, of: str, t1: float = 2) -> dict[str, float]:
    """Return its derivatives by the `TIMES`, from imaginary changes."""
    moved = exact(shape, of, t1 + 1e-30j), exact(shape, of, t1, 0.2 + 1e-30j)
    return {key: value.imag / 1e-30 for key, value in zip(TIMES, moved, strict=True)}
