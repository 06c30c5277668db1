"""A problem as the user states it: its tables, keys and expressions, and their checks."""
