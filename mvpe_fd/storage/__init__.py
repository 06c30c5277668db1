"""The files of the output folder: CSV, VTU, JSON, and the journals of studies."""

# The commands whose folders can be resumed. `mvpe --help` needs this, and must not wait for NumPy.
RESUMABLE = ("run", "sweep", "fit", "uncertainty")
