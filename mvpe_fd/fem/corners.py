"""The geometry of a cell's corners in UFL, and the values of linear functions there."""

import ufl
from ufl import dot, grad
from ufl.classes import CellCoordinate, Jacobian
from ufl.core.expr import Expr


def from_the_centre(mesh: ufl.Mesh) -> Expr:
    """Return the initial position of a point, from the centre of its cell."""
    corners = mesh.geometric_dimension + 1
    return Jacobian(mesh) * ufl.as_vector([xi - 1 / corners for xi in CellCoordinate(mesh)])


def edges(mesh: ufl.Mesh) -> list[Expr]:
    """Return the vectors along the initial edges of a cell."""
    sides = [Jacobian(mesh)[:, i] for i in range(mesh.geometric_dimension)]
    return sides + [a - b for i, a in enumerate(sides) for b in sides[:i]]


def edge_spread(mesh: ufl.Mesh) -> Expr:
    """Σ e⊗e over the initial edges e of a cell"""
    return sum(ufl.outer(e, e) for e in edges(mesh))


def linear_product(a: Expr, b: Expr, mesh: ufl.Mesh) -> Expr:
    """Return the linear function that has the values of a × b at the corners. Both are linear."""
    xi, J = CellCoordinate(mesh), Jacobian(mesh)
    # Σ λᵢ (ξᵢ − ξ)⊗(ξᵢ − ξ), with the hat functions λᵢ of the reference cell's corners ξᵢ
    spread = ufl.diag(xi) - ufl.outer(xi, xi)
    return a * b + dot(dot(grad(a), J), spread * dot(grad(b), J))
