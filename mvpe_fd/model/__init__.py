"""The physics: a problem as Firedrake spaces and UFL forms. Nothing here reads or writes files."""
