"""The files of the output folder: CSV, VTU, JSON, and the journals of studies."""
