"""The files and pictures of runs and studies."""

# The commands whose folders can be resumed. `mvpe --help` needs this, and must not wait for NumPy.
RESUMABLE = ("run", "sweep", "fit", "optimise", "uncertainty")
SUFFIXES = ("png", "pdf", "svg")  # of pictures
# The entry of a run's or a study's identity that work from format 1 of case files lacks.
CASE_FORMAT = "the format of its case"
