"""Finite element tools on top of Firedrake: spaces, quadrature and assembly."""
