"""The Krylov solver and its block preconditioner."""
