"""What the user states: problems, case files, expressions, measurements. No Firedrake here."""
