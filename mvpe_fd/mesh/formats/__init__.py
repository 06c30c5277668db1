"""A reader for each format of mesh file, and what they share."""
