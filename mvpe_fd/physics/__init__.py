"""The solid laws and the boundary conditions, one class for each."""
