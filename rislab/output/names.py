"""The pictures of a results folder, and its lock."""

CHARTS = ("time", "step_sizes", "residuals", "energy", "probes", "force_displacement")
FINAL_FIELD, ANIMATION = "field.png", "field.gif"
LOCK = ".lock"
